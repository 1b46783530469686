"""Self-signed certificates for 127.0.0.1."""

import subprocess


def make_certificate(folder, name, common_name=None):
    """Writes NAME.pem and NAME.key, and returns their paths."""
    request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key -out {name}.pem"
    names = ["-subj", f"/CN={common_name or name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", *request.split(), *names], cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem", folder / f"{name}.key"
