"""Without `state_dir`, a controller keeps its state under the user's state folder."""

import stat

from ryu_apps.configuration.config import read_config
from tests.controller.running import Running, free_port, session, until


def test_sessions_survive_a_restart_on_other_ports_with_no_state_dir(tmp_path, command, state_home):
    with Running(tmp_path, command=command, state_dir="") as controller:
        assert controller.call("PUT", "/v1/ues/car", session(0, "s0"))[0] == 200
        controller.kill()
        controller.port = controller.ryu["wsapi_port"] = free_port()
        controller.write_config()
        controller.start()
        assert until(controller.anchors_of_ues).keys() == {"car"}
        (folder,) = (state_home / "ryu-anchor").iterdir()
        assert str(folder) in controller.log.read_text()
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_the_folder_depends_on_the_file_that_names_the_network(tmp_path, monkeypatch, state_home):
    def folder(*files, **flags):
        return read_config(files, flags).app.state_dir

    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(tmp_path)
    for name, line in (("a", "topology = t"), ("b", "topology = t"), ("more", "seed = 1"), ("no", "state_dir = none")):
        (tmp_path / name).write_text(f"[anchor]\n{line}\n")
    assert folder("a").startswith(str(state_home))
    assert folder("a") == folder(str(tmp_path / "link/a")) == folder("a", "more") == folder("a", pfcp_port=1)
    assert len({folder("a"), folder("b"), folder(topology="t"), folder("a", topology="u")}) == 4
    assert folder("a", "no") == folder("a", state_dir="none") == folder("a", etcd="a:1") == ""
    monkeypatch.setenv("XDG_STATE_HOME", "relative")
    monkeypatch.setenv("HOME", "/home/user")
    assert folder("a").startswith("/home/user/.local/state/ryu-anchor/a-")


def test_a_state_folder_that_cannot_be_made_is_named_with_the_cure(anchorctl, example, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(example / "anchor.conf"))
    assert "set state_dir" in anchorctl("run", "--config-file", example / "anchor.conf", status=2).stderr


def test_the_demo_keeps_nothing_there(anchorctl, state_home):
    ports = ("--wsapi-port=0", "--ofp-tcp-listen-port=0", "--pfcp-port=0")
    anchorctl("demo", "--stations=9", "--ues=5", "--slots=1", "--slot-seconds=0.5", *ports)
    assert not state_home.exists()
