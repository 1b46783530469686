import subprocess
import sys
import urllib.request

FREE_PORTS = ("--wsapi-port", "0", "--ofp-tcp-listen-port", "0", "--pfcp-port", "0")


def test_the_demo_moves_ues_and_starts_and_stops_anchors(anchorctl):
    small = ("--stations", 30, "--ues", 300, "--weights", "1,0,0", "--slot-seconds", 1)
    result = anchorctl("demo", *FREE_PORTS, *small, "--slots", 10, "--json")
    assert len(result["history"]) == 10
    assert result["relocations"]["moved"] > 0
    assert result["anchors_started"] > result["anchors_stopped"] > 0


def test_the_demo_prints_a_url_that_works_and_leaves_no_process_behind():
    command = [sys.executable, "-m", "anchorctl", "demo", *FREE_PORTS, "--stations", "6", "--ues", "20"]
    with subprocess.Popen(
        [*command, "--slot-seconds", "1"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        try:
            url = next(line for line in demo.stdout if line.startswith("Assignments")).split()[-1]
            next(line for line in demo.stdout if line.startswith("slot   3"))
            assert b'"anchor"' in urllib.request.urlopen(url).read()
        finally:
            demo.terminate()
        assert "Traceback" not in demo.communicate(timeout=30)[1]  # Its children hold the pipe until they end.
        assert demo.returncode == 0
