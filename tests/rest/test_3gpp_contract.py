"""Our TrafficInfluence API against 3GPP's own OpenAPI files, which may not be redistributed.

Set ANCHOR_3GPP_OPENAPI to a folder with Release 17's `TS29522_TrafficInfluence.yaml` and the files that it refers to.
"""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jsonschema_rs
import pytest
import yaml

from tests.controller.running import session
from tests.rest.application import SUBSCRIPTIONS, Receiver, acknowledge, subscribe

FOLDER = Path(os.environ.get("ANCHOR_3GPP_OPENAPI", ""))
FILE = "TS29522_TrafficInfluence.yaml"
pytestmark = pytest.mark.skipif("ANCHOR_3GPP_OPENAPI" not in os.environ, reason="needs ANCHOR_3GPP_OPENAPI")


@functools.cache
def document(file):
    return yaml.load((FOLDER / file).read_text(), yaml.CSafeLoader)


def inlined(schema, file):
    if isinstance(schema, list):
        return [inlined(item, file) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" not in schema:
        return {key: inlined(value, file) for key, value in schema.items()}
    other, _, place = schema["$ref"].partition("#")
    return inlined(document(other or file)["components"]["schemas"][place.rpartition("/")[2]], other or file)


def check(body, name, file=FILE):
    """3GPP's schemas allow keys that they do not name, so a misspelt one is looked for apart."""
    schemas = document(file)["components"]["schemas"]
    assert body.keys() <= schemas[name]["properties"].keys()
    jsonschema_rs.Draft4Validator(inlined(schemas[name], file)).validate(body)


def test_that_check_sees_a_wrong_notification():
    right = {"subscribedEvent": "UP_PATH_CHANGE", "dnaiChgType": "EARLY"}
    check(right, "EventNotification")
    for wrong in ({**right, "srcUeIpv6Prefix": "fd00::"}, {**right, "sourceDNAI": "a"}, {"dnaiChgType": "LATE"}):
        with pytest.raises((AssertionError, jsonschema_rs.ValidationError)):
            check(wrong, "EventNotification")


def test_subscriptions_notifications_and_problems_have_3gpps_form(fresh):
    fresh.call("PUT", "/v1/ues/six?wait=30", {**session(20, "s0"), "ip": "fd00:64:0:7::1"})
    with Receiver() as receiver:
        extras = {"afTransId": "1", "afServiceId": "s", "suppFeat": "ff", "addrPreserInd": True, "appReloInd": True}
        path = subscribe(fresh, receiver.url, ipv4Addr=None, anyUeInd=True, **extras)
        for body in (fresh.get(path), *fresh.get(SUBSCRIPTIONS), fresh.call("PATCH", path, {"appReloInd": None})[1]):
            check(body, "TrafficInfluSub")
        check(fresh.call("PUT", path, {})[1], "ProblemDetails", "TS29122_CommonData.yaml")
        for ue in ("west0", "six"):
            fresh.call("PUT", f"/v1/ues/{ue}/pin", {"site": "s2"})
        made = set()
        while len(made) < 2:
            notification = receiver.next()
            check(notification, "EventNotification")
            if "afAckUri" in notification:
                acknowledge(fresh, notification)
            elif notification["targetDnai"] == "s2":
                made.add("srcUeIpv4Addr" in notification)


def test_schemathesis_finds_no_breach_of_3gpps_contract(fresh, tmp_path):
    """It is not asked whether all that the contract allows is accepted: what we do not support is refused."""
    made = [subscribe(fresh, "http://127.0.0.1:9/unused", ipv4Addr="10.99.0.1").rpartition("/")[2] for _ in range(20)]
    (tmp_path / "schemathesis.toml").write_text(
        f"[dictionaries]\nmade = {{values = {made}}}\n[parameters]\n"
        '"path.afId" = "v2x"\n"path.subscriptionId" = {dictionary = "made", probability = 0.8}\n'
    )
    command = [sys.executable, "-m", "schemathesis.cli", "run", str(FOLDER.absolute() / FILE)]
    checks = ["--checks=all", "--exclude-checks=positive_data_acceptance"]
    options = ["--seed=1", "--max-examples=25", "--phases=coverage,fuzzing", "--generation-database=none"]
    url = f"--url={fresh.url}/3gpp-traffic-influence/v1"
    done = subprocess.run([*command, url, *checks, *options], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Tested: 6" in done.stdout, done.stdout + done.stderr
    assert "Traceback" not in fresh.log.read_text()
