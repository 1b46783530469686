"""Server-sent events, health, readiness and logs."""

import json
import random
from datetime import datetime
from itertools import islice, takewhile

from ryu_apps.monitoring.events import EventLog
from tests.controller.running import Running, session, until
from tests.rest.talking import Stream, pass_slots, scrape


def test_a_follower_that_resumes_gets_what_one_that_stayed_got(fresh):
    with Stream(fresh) as stayed:
        last = next(stayed)[0]
        fresh.call("PUT", "/v1/ues/west0", session(0, "s4"))
        seen = list(takewhile(lambda event: event[2].get("stage") != "finished", stayed))
    assert [number for number, _, _ in seen] == list(range(last + 1, last + 1 + len(seen)))
    moves = [(data["stage"], data["moves"]) for _, name, data in seen if name == "relocations"]
    move = {"ue": "west0", "from": "s0", "to": "s4"}
    assert moves == [("planned", [{**move, "why": "reaction"}]), ("steered", [move])]
    pass_slots(fresh, 1)
    with Stream(fresh, last) as by_header, Stream(fresh, path=f"/v1/events?after={last}") as by_query:
        assert list(islice(by_header, len(seen))) == list(islice(by_query, len(seen))) == seen
    fresh.kill()
    fresh.start()
    with Stream(fresh, last) as resumed:
        (number, name, _), (following, _, _) = islice(resumed, 2)
    assert (name, number > seen[-1][0], following) == ("reset", True, number + 1)


def test_a_follower_that_falls_too_far_behind_is_told_so():
    log = EventLog()
    first = log.last
    log.publish([("slot", {})] * 20_001)
    for last, expected in ((first, b"event: reset"), (first + 1, b"event: slot"), (log.last + 1, b"event: reset")):
        assert expected in next(islice(log.follow(last), 1, None))


def test_events_come_back_whole_wherever_the_ring_wraps(monkeypatch):
    monkeypatch.setattr("ryu_apps.monitoring.events._MOST_OCTETS", 1000)
    rng, log, notes = random.Random(0), EventLog(), []
    for _ in range(300):
        notes.append("x" * rng.choice([*range(200), 2500]))
        log.publish([("slot", {"note": notes[-1]})])
        wanted = notes[-rng.randint(1, 3) :]
        text = next(islice(log.follow(log.last - len(wanted)), 1, None)).decode()
        found = [json.loads(line[6:]).get("note") for line in text.splitlines() if line.startswith("data: ")]
        assert found == ([None] if "x" * 2500 in wanted else wanted)
    assert "x" * 2500 in notes


def test_health_and_readiness_follow_the_network_and_logs_are_json(tmp_path):
    controller = Running(tmp_path, log_format="json", heartbeat_seconds=0.1)
    try:
        controller.start()
        assert controller.get("/healthz") == {"alive": True}
        status, problem = controller.call("GET", "/readyz")
        assert (status, "0 of 5 switches" in problem["detail"]) == (503, True)
        with Stream(controller) as events:
            controller.network.connect("127.0.0.1", controller.openflow_port)
            until(lambda: controller.call("GET", "/readyz") == (200, {"ready": True}))
            controller.network.close()
            switches = [
                (data["switch"], data["state"]) for data in islice((e[2] for e in events if e[1] == "switch"), 10)
            ]
        assert sorted(switches) == [(f"s{i}", state) for i in range(5) for state in ("down", "up")]
        until(lambda: controller.get("/v1/status")["core"] == "failed")
        metrics = scrape(controller)
        assert (metrics["anchor_ready"], metrics["anchor_switch_up s3"]) == (0, 0)
        assert metrics["anchor_upf_up core"] == 0 and metrics["anchor_upf_failures_total"] >= 1
        assert (controller.call("GET", "/readyz")[0], controller.call("GET", "/healthz")[0]) == (503, 200)
    finally:
        controller.kill()
        controller.network.process.kill()
    # The one line on standard output is for people.
    lines = [json.loads(line) for line in controller.log.read_text().splitlines() if not line.startswith("Serving")]
    assert all(datetime.fromisoformat(line["time"]).tzinfo and line["logger"] for line in lines)
    assert ("error", "the anchor at core missed 30 heartbeats") in [(line["level"], line["message"]) for line in lines]
