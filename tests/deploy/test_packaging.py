"""The wheel, and the files of docker/, each before the tool that reads it."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest
import yaml

from anchorctl import cli
from ryu_apps.configuration.config import read_config
from tests.controller.running import until
from tests.deploy.conftest import ROOT

DOCKER = ROOT / "docker"
CORE = ["-f", "compose.core.yaml"]
PACKAGES = {path.parent.name for path in ROOT.glob("*/__init__.py")}


def parsed(words):
    return cli.build_parser(words[0]).parse_args(words)


@pytest.mark.parametrize(
    ("files", "command"), [([], "demo"), (CORE, "run"), ([*CORE, "-f", "compose.pair.yaml"], "run")]
)
def test_compose_accepts_its_files_and_every_mount_and_secret_is_there(need, files, command):
    need(shutil.which("docker-compose"), "needs docker-compose: `make test` installs it if there is a micromamba")
    words = ["docker-compose", "-f", "compose.yaml", *files, "config", "--format=json"]
    services = json.loads(subprocess.run(words, cwd=DOCKER, check=True, capture_output=True).stdout)["services"]
    controller = services["controller"]
    args = parsed(controller["command"])
    assert args.command == command
    assert args.token_file in [f"/run/secrets/{secret['source']}" for secret in controller["secrets"]]
    assert ("ports" in controller) != (controller.get("network_mode") == "host")
    assert "/run/secrets/read_token" in (DOCKER / "prometheus" / "prometheus.yml").read_text()
    assert {secret["source"] for secret in services["prometheus"]["secrets"]} - {"api_cert"} == {"read_token"}
    assert all(port["host_ip"] == "127.0.0.1" for service in services.values() for port in service.get("ports", ()))
    if command == "run":
        secrets = {f"/run/secrets/{secret['source']}" for secret in controller["secrets"]}
        assert args.wsapi_host == "127.0.0.1" or {args.api_cert, args.api_key} <= secrets
        flags = dict(word.split("=") for word in services["prometheus"]["command"])
        (job,) = yaml.safe_load((DOCKER / flags["--config.file"].removeprefix("/etc/")).read_text())["scrape_configs"]
        assert job.get("scheme", "http") == ("https" if args.api_cert else "http")
        assert flags["--web.listen-address"].startswith("127.0.0.1:")
        assert services["grafana"]["environment"]["GF_SERVER_HTTP_ADDR"] == "127.0.0.1"
    binds = [
        volume for name in ("prometheus", "grafana") for volume in services[name]["volumes"] if volume["type"] == "bind"
    ]
    assert len(binds) == 3 and all((DOCKER / volume["source"]).is_dir() for volume in binds)


def test_the_images_copy_every_package_and_their_commands_parse():
    text = (DOCKER / "Dockerfile").read_text()
    commands = [parsed(json.loads(words)).command for words in re.findall(r"^CMD (.*)", text, re.MULTILINE)]
    assert commands == ["emulate", "run"]
    assert "ca-certificates" in text.split("\nFROM ")[1], "every image is built on the first stage"
    assert set(re.findall(r"^COPY (\w+) /src/\1$", text, re.MULTILINE)) == PACKAGES
    assert {f"!{name}" for name in PACKAGES} <= set((DOCKER / "Dockerfile.dockerignore").read_text().split())


@pytest.mark.parametrize(("file", "replicas"), [("controller", 1), ("controller-pair", 2)])
def test_kubernetes_accepts_the_manifests_and_makes_the_controllers_pods(cluster, file, replicas):
    cluster.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": file}}, "")
    for name in ("rbac.yaml", f"{file}.yaml"):
        for manifest in yaml.safe_load_all((DOCKER / "kubernetes" / name).read_text()):
            cluster.apply(manifest, file)
    until(lambda: len(cluster.pods(file)) == replicas)
    pod = cluster.pods(file)[0]["spec"]
    (container,) = pod["containers"]
    args = parsed(container["args"])
    assert (args.command, pod["dnsPolicy"]) == ("run", "ClusterFirstWithHostNet")
    assert {str(Path(name).parent) for name in (args.api_cert, args.api_key)} <= {
        mount["mountPath"] for mount in container["volumeMounts"]
    }
    assert {container[f"{kind}Probe"]["httpGet"]["scheme"] for kind in ("startup", "liveness", "readiness")} == {
        "HTTPS"
    }
    assert not args.api_url or args.api_url.startswith("https:")


def test_the_upf_template_serves_every_pool_of_the_example():
    template = yaml.safe_load((DOCKER / "kubernetes/upf-template.yaml").read_text())
    settings = template["spec"]["template"]["spec"]["containers"][0]["env"][0]["value"]
    pools = yaml.safe_load((ROOT / "examples/three-gnbs/inventory.yaml").read_text())["ue_pools"]
    assert [session["subnet"] for session in yaml.safe_load(settings)["upf"]["session"]] == pools


@pytest.mark.parametrize("page", ["deploying", "standby", "connect-your-core", "configuration"])
def test_no_guide_sends_tokens_or_sessions_across_the_network_in_the_clear(tmp_path, page):
    for example in re.findall(r"```ini\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL):
        (tmp_path / "anchor.conf").write_text(example)
        config = read_config([str(tmp_path / "anchor.conf")])
        assert config.ryu.wsapi_host == "127.0.0.1" or config.app.api_cert
        assert all(url.startswith("https:") for url in config.app.etcd)


@pytest.mark.parametrize("files", [["ryu-anchor.service"], ["ryu-anchor.service", "ryu-anchor-pair.conf"]])
def test_systemd_accepts_the_unit(need, tmp_path, files):
    need(shutil.which("systemd-analyze"), "needs systemd-analyze: apt install systemd")
    text = "".join((DOCKER / name).read_text() for name in files)
    program, *words = shlex.split(re.findall("ExecStart=(.*)", text)[-1])
    assert parsed(words).command == "run"
    assert "\nType=notify\n" in text and "\nWatchdogSec=" in text
    (tmp_path / "ryu-anchor.service").write_text(text.replace(program, sys.executable))
    done = subprocess.run(
        ["systemd-analyze", "verify", "./ryu-anchor.service"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "ryu-anchor" not in done.stderr, done.stderr


def test_the_wheel_has_every_file_and_the_demo_serves_from_it(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    files = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for name in ("LICENSE", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == files
        wheel.extractall(site)
    (site / "ryu_apps/rest/static/only-here.js").write_text("// Not in the checkout.")

    ports = ["--wsapi-port=0", "--ofp-tcp-listen-port=0", "--pfcp-port=0"]
    command = [sys.executable, "-m", "anchorctl", "demo", "--stations=20", "--ues=50", "--slot-seconds=0.5", *ports]
    with subprocess.Popen(command, cwd=site, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = next(line.split()[-1] for line in demo.stdout if line.startswith("Live map:"))
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

            def get(path):
                with opener.open(url + path, timeout=30) as answer:
                    return answer.read()

            assert b"static/main.js" in get("")
            for file in (site / "ryu_apps/rest/static").iterdir():
                assert get(f"static/{file.name}") == file.read_bytes()
            until(lambda: any(ue["anchor"] != "core" for ue in json.loads(get("v1/assignments"))["assignments"]))
        finally:
            demo.terminate()
            demo.communicate()
