"""The Gymnasium environment, and the researchers' examples."""

import os
import re
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import anchor_core
from anchor_core.gym import PlacementEnv
from tests.conftest import ROOT
from tests.controller.running import Running, session, until

EXAMPLES = ROOT / "examples/study"


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_checks(town):
    env = gymnasium.make("ryu_anchor/Placement-v0", topology=town[1], trace=town[3], anchors=3, episode_slots=4)
    check_env(env.unwrapped)


@pytest.mark.parametrize("options", [{}, {"react": True, "site_capacity": 15, "sites": "000,001,004,007,010"}])
def test_an_episode_is_a_simulation_of_its_policy(town, options):
    def policy(observation):
        seen.append(observation)
        return observation[0] - 0.5 * observation[1] + 0.02 * observation[2]

    env, seen, rewards, over = PlacementEnv(town[1], town[3], 3, **options), [], [], False
    observation, _ = env.reset()
    while not over:
        observation, reward, _, over, _ = env.step(policy(observation))
        rewards.append(reward)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(12))
    run = anchor_core.simulate(town[1], town[3], 3, strategy=anchor_core.policy_strategy(policy), **options)
    assert [-reward for reward in rewards] == run.slots["objective"]
    np.testing.assert_array_equal(seen[:11], seen[11:])
    assert len(set(map(tuple, run.slots["sites"]))) > 1


def test_the_example_trains_a_policy_that_runs_in_the_simulator_and_the_controller(
    anchorctl, town, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, (ROOT, EXAMPLES))))
    subprocess.run([sys.executable, EXAMPLES / "learn.py", town[1], town[3]], check=True)
    learned, drawn = (
        anchorctl("simulate", *town, "--anchors", 4, "--strategy", name, "--json")["objective"]
        for name in ("learn:strategy", "random")
    )
    assert learned < drawn / 1.2

    weights, topology = np.load("policy.npy"), anchor_core.read_topology(town[1])
    weights[:4] = 0  # What is left ranks the stations whatever it observes, so the sites can be told in advance.
    np.save("policy.npy", weights)
    best = {topology.ids[site] for site in weights[4:].argsort()[-4:]}
    with Running(tmp_path, topology, anchors=4, strategy="learn:strategy") as controller:
        ues = [{"ue": name, **session(i, name)} for i, name in enumerate(topology.ids)]
        assert controller.call("POST", "/v1/ues", {"ues": ues})[0] < 300
        until(lambda: set(controller.anchors_of_ues().values()) == best)


def test_the_example_compares_a_strategy_with_three_of_ours(town, tmp_path):
    words = [sys.executable, EXAMPLES / "compare.py", town[1], town[3], tmp_path / "compare.pdf"]
    shown = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    assert all(name in shown for name in ("far-first", "overhead-aware", "tail-aware", "kmeans"))
    assert b"/FontFile2" in (tmp_path / "compare.pdf").read_bytes()


def test_the_python_page_runs_as_written(anchorctl, tmp_path):
    anchorctl("generate", "--out", tmp_path / "city", "--stations", 30, "--ues", 100, "--seconds", 110)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL)
    script = "".join(blocks) + "print(run.means['open_anchors'])"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "10.0"
