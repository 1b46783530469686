"""`anchorctl data`, against a server of our own on loopback."""

import bz2
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

STATIONS, TRACE = "/koln_bs-deployment-D1_fixed.log", "/koln.tr.bz2"
ROWS = bz2.compress("".join(f"{t} {t * 7919 % 1000}#a {9000 + t * 1.37} 9000.5 3\n" for t in range(20_000)).encode())


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers["Range"]))
        if self.path not in server.files:
            return self.send_error(404)
        start = int(self.headers["Range"][6:-1]) if self.headers["Range"] and server.ranges else 0
        body = server.files[self.path][start:]
        if not body and start:
            return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: server.cut.pop(self.path, None)])

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    # 247 stations in a row make 246 links. The first 49 are close enough to skip one, which makes 47 more.
    xs = [1000 + 200 * i for i in range(49)] + [11_000 + 400 * i for i in range(198)]
    with HTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.files = {STATIONS: "".join(f"{i} {x} 1000\n" for i, x in enumerate(xs)).encode(), TRACE: ROWS}
        server.requests, server.cut, server.ranges = [], {}, True
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def data(anchorctl, server, tmp_path):
    words = ["data", "cologne", "--from", f"http://127.0.0.1:{server.server_port}/", "--out", tmp_path]
    return lambda *more, status=0: anchorctl(*words, *more, status=status, env={**os.environ, "no_proxy": "*"})


def test_only_the_stations_are_fetched_unless_asked_and_only_once(data, server, tmp_path):
    assert "positions differ" in data().stderr
    assert data("--trace", "--json")["trace"] == str(tmp_path / "koln.tr.bz2")
    assert server.requests == [(STATIONS, None), (TRACE, None)]
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert files == {"koln_bs.txt": server.files[STATIONS], "koln.tr.bz2": ROWS}


def test_the_real_stations_are_recognised_in_other_bytes(data, server, shared):
    server.files[STATIONS] = (shared / "data/cologne/koln_bs.txt").read_text().replace(" ", "\t").encode() + b"\r\n"
    assert "differ" not in data().stderr


@pytest.mark.parametrize("ranges", [True, False])
def test_a_download_that_is_cut_off_is_finished_by_the_next_run(data, server, tmp_path, ranges):
    server.cut[TRACE], server.ranges = 5000, ranges
    assert "resume" in data("--trace", status=2).stderr
    assert not (tmp_path / "koln.tr.bz2").exists()
    data("--trace")
    assert server.requests[-1] == (TRACE, "bytes=5000-")
    assert (tmp_path / "koln.tr.bz2").read_bytes() == ROWS


def test_a_download_that_was_stopped_during_its_check_is_not_fetched_again(data, tmp_path):
    (tmp_path / "koln.tr.bz2.part").write_bytes(ROWS)
    data("--trace")
    assert (tmp_path / "koln.tr.bz2").read_bytes() == ROWS


WRONG = {
    "discarded": (STATIONS, b"<html>This domain is for sale</html>"),
    "2 stations": (STATIONS, b"0 1000 1000\n1 1200 1000\n"),
    "more than expected": (STATIONS, b"0" * 2_000_000),
    "not a bzip2": (TRACE, b"1 a 9000 9000 3\n"),
    "cut off": (TRACE, ROWS[:-20]),
    "damaged": (TRACE, ROWS[:-3] + bytes([ROWS[-3] ^ 1]) + ROWS[-2:]),
}


@pytest.mark.parametrize("cause", WRONG)
def test_wrong_content_is_refused_and_not_kept(data, server, tmp_path, cause):
    path, server.files[WRONG[cause][0]] = WRONG[cause]
    assert cause in data("--trace", status=2).stderr
    assert [each.name for each in tmp_path.iterdir()] == ([] if path == STATIONS else ["koln_bs.txt"])


def test_a_missing_file_names_its_address(data, server):
    server.files.clear()
    assert f"{STATIONS}: the server answers 404" in data(status=2).stderr


def test_a_users_own_file_is_never_replaced(data, server, tmp_path):
    (tmp_path / "koln_bs.txt").write_text("0 1000 1000\n")
    assert "move that file" in data(status=2).stderr
    assert (tmp_path / "koln_bs.txt").read_text() == "0 1000 1000\n" and not server.requests
