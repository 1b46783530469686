"""The README and the docs, as a reader would use them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from anchorctl import cli
from tests.controller.running import free_port

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OTHER_PORTS = "--ofp-tcp-listen-port 0 --pfcp-port 0"


def blocks(page):
    return re.findall(r"^```sh\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def shell(script, folder, **variables):
    """Stops at the first command that fails, and leaves no job behind."""
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", **variables}
    command = ["timeout", "240", "bash", "-ec", f"trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n{script}"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readmes_first_commands_run_the_demo_and_this_suite(need):
    need((ROOT / ".venv/.base").exists(), "needs the install that `make test` makes")
    demo, quick, test = (line.partition("#")[0].strip() for line in blocks("README.md")[0].splitlines())
    shown = shell(f"{demo} ARGS='--slots 2 --wsapi-port 0 {OTHER_PORTS}'", ROOT, MAKEFLAGS="")
    assert re.search(r"slot +2: \d+ UEs.* 10 anchors", shown)
    for command in (quick, test):
        assert "-m pytest" in shell(f"{command} --dry-run", ROOT, MAKEFLAGS="")
    assert test in (ROOT / ".ci/run").read_text()


def test_the_tutorial_runs_as_written(need, tmp_path):
    need(shutil.which("curl"), "needs curl")
    port = str(free_port())
    script = "".join(block for block in blocks("docs/tutorial.md") if not block.startswith("sudo"))
    script = script.replace("anchorctl demo", f"anchorctl demo --wsapi-port 8080 {OTHER_PORTS}").replace("8080", port)
    shown = shell(script, tmp_path, ANCHOR_URL=f"http://127.0.0.1:{port}")
    assert re.search(r'"ue": "my-car", "cell": "13", "anchor": "\d+"', shown)
    assert "'12'" in shown.splitlines()[-1]
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 1 + 3 * 2


def test_the_tutorials_and_the_readmes_emulation_loses_nothing(need, tmp_path):
    need(os.geteuid() == 0 and shutil.which("mn"), "needs root and Mininet")
    (block,) = [block for block in blocks("docs/tutorial.md") if block.startswith("sudo")]
    assert block.partition(" emulate ")[2].strip() in (ROOT / "README.md").read_text()
    assert re.search(r"\d{4} sent, 0 lost, 0 misrouted", shell(block.removeprefix("sudo "), tmp_path))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], target


@pytest.mark.parametrize("command", list(cli.COMMANDS))
def test_every_commands_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        cli.build_parser(command).parse_args([command, "--help"])
    assert f"anchorctl {command}" in capsys.readouterr().out.partition("example")[2]
