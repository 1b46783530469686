import random

import networkx as nx
import numpy as np
import pytest

from anchor_core.control.fabric import switches
from anchor_core.geometry.distances import distances
from anchor_core.network.numbering import lab_inventory
from anchor_core.network.routes import Routes
from anchor_core.network.wiring import Wiring
from anchor_lab.model.data_plane import DataPlane
from tests.control.bench import Bench, C


@pytest.mark.parametrize("size", [1, 30, 401])
def test_distances_are_those_of_networkx_in_small_and_large_graphs_with_islands(size):
    graph, rng = nx.gnm_random_graph(size, size, seed=1), random.Random(1)
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.1, 5) for edge in graph.edges}, "weight")
    table = np.array(list(graph.edges.data("weight"))).reshape(-1, 3)
    found = distances(size, tuple(table[:, :2].T.astype(int)), table[:, 2])
    assert np.allclose(found, nx.floyd_warshall_numpy(graph), rtol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_no_frame_loops_after_any_flow_mod_of_a_reroute_and_the_new_paths_are_shortest(seed):
    rng = random.Random(seed)
    graph = nx.connected_watts_strogatz_graph(9, 4, 0.4, seed=seed)
    links = [(a, b, rng.choice([0, 1, 1, 2, 3.5])) for a, b in graph.edges]
    inventory = lab_inventory([str(i) for i in graph], links, 0)
    wiring, plane = Wiring(inventory, [str(i) for i in graph]), DataPlane(inventory)
    routes = Routes(wiring)
    for rule in [*wiring.fixed_rules(), *routes.all_rules()]:
        plane.apply(*rule)

    def walk(a, b):
        return plane.walk(a, 1, {"eth_dst": wiring.hosts[wiring.gnb_address[b]].mac})

    on_their_way = {}
    for waves in (1, 2, 50):  # The first changes are overtaken by the next.
        down = rng.sample(range(len(links)), rng.randint(1, 8))
        routes.reroute(down)
        for _ in range(waves):
            for switch, match, action in routes.next_rules():
                on_their_way.setdefault(switch, []).append((match, action))
            for switch in rng.sample(sorted(on_their_way), (len(on_their_way) + 1) // 2):
                for match, action in on_their_way.pop(switch):
                    plane.apply(switch, match, action)
                    assert all(walk(a, b).outcome != "looped" for a in graph for b in graph)
                routes.confirmed(switch)
    left = nx.Graph()
    left.add_nodes_from(graph)
    left.add_weighted_edges_from(link for position, link in enumerate(links) if position not in down)
    for a, lengths in nx.all_pairs_dijkstra_path_length(left):
        for b in set(graph) - {a}:
            end = walk(a, b)
            assert (end.outcome == "delivered") == (b in lengths)
            assert b not in lengths or nx.path_weight(left, end.path, "weight") == lengths[b]


@pytest.mark.parametrize("which", range(8))
def test_no_frame_is_lost_if_the_controller_dies_while_routes_return_to_a_mended_link_and_a_switch_is_late(which):
    bench = Bench()
    world, end = bench.world, sorted(bench.world.plane.far_end)[which]
    late = end[0]
    world.set_link(end, False)
    bench.run(3)
    world.refusing.add(late)
    world.set_link(end, True)
    bench.run(0.1)
    assert "routes" in world.stored["meta"]
    world.unplugged.add(late)
    world.crash(0.2)
    bench.run(2)
    hosts = [world.wiring.hosts[address] for address in world.wiring.gnb_address.values()]
    assert {world.plane.walk(a.switch, 1, {"eth_dst": b.mac}).outcome for a in hosts for b in hosts if a != b} == {
        "delivered"
    }
    world.unplugged.clear()
    world.refusing.clear()
    world.connect(late)
    bench.run(4)
    assert "routes" not in world.stored["meta"] and bench.status()["links_down"] == []
    assert all(
        world.plane.flows[at].get(match) == action for at, match, action in Routes(world.wiring).all_rules() if action
    )
    bench.judge.check_tidy()


def test_the_controller_answers_arp_for_known_addresses_only():
    wiring = Wiring(lab_inventory("ab", [(0, 1, 1)], 0), "ab")
    asker = bytes.fromhex("020000000101 0ac80100")
    request = b"\xff" * 6 + asker[:6] + bytes.fromhex("0806 0001 0800 06 04 0001") + asker + bytes(6)
    reply = asker[:6] + bytes.fromhex("020000000201 0806 0001 0800 06 04 0002 020000000201 0ac80101") + asker
    assert wiring.arp_reply(request + bytes([10, 200, 1, 1])) == reply.ljust(60, b"\0")
    for unanswered in (bytes([192, 0, 2, 1]), asker[6:], b""):
        assert wiring.arp_reply(request + unanswered) is None


def test_switches_take_turns_to_sync_when_they_have_many_rules_and_one_that_leaves_holds_nobody_up(monkeypatch):
    monkeypatch.setattr(switches, "_MOST_RULES_SYNCING", 1)
    bench, busy = Bench(), set()
    bench.vehicle(C)
    bench.world.crash(0.5)
    send = switches.Switches._send

    def counting(self, switch, most=None):
        sent = send(self, switch, most)
        syncing = [at for at in self.unsynced if self.tables[at].busy]
        if syncing and not busy - {0}:
            bench.world.clock.later(0, bench.world.disconnect, syncing[0])
            bench.world.clock.later(1, bench.world.connect, syncing[0])
        busy.add(len(syncing))
        return sent

    monkeypatch.setattr(switches.Switches, "_send", counting)
    bench.run(4)
    assert max(busy) == 1 and bench.status()["settled"]
    bench.judge.check_tidy()
