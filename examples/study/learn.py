"""Train a policy in the Gymnasium environment, and run it as a strategy.

    anchorctl generate --out city
    python examples/study/learn.py city/stations.txt city/trace.csv
    PYTHONPATH=examples/study anchorctl simulate --topology city/stations.txt --trace city/trace.csv \
        --anchors 4 --strategy learn:strategy

The learner is the cross-entropy method, which needs only NumPy. Any library that speaks Gymnasium can take its place.
"""

import functools
import sys

import numpy as np

import anchor_core

SAVED = "policy.npy"


def policy(weights, observation):
    """A station's score: a weight of its own, and a linear function of what is observed there."""
    shared, own = weights[:4], weights[4:]
    return np.tanh(own + shared @ observation)


@functools.cache
def saved_weights():
    return np.load(SAVED)


# What `--strategy learn:strategy` names, in the simulator and in the controller.
strategy = anchor_core.policy_strategy(lambda observation: policy(saved_weights(), observation))


def mean_reward(env, weights, seed):
    observation, _ = env.reset(seed=seed)
    rewards, truncated = [], False
    while not truncated:
        observation, reward, _, truncated, _ = env.step(policy(weights, observation))
        rewards.append(reward)
    return np.mean(rewards)


def train(stations, vehicles):
    from anchor_core.gym import PlacementEnv  # Only training needs Gymnasium.

    env = PlacementEnv(stations, vehicles, anchors=4, predictor="last", episode_slots=5)
    rng = np.random.default_rng(0)
    mean, spread = np.zeros(4 + env.action_space.shape[0]), 0.5
    for generation in range(10):
        tried = mean + spread * rng.standard_normal((40, len(mean)))
        rewards = np.array([mean_reward(env, weights, generation) for weights in tried])
        best = tried[rewards.argsort()[-8:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.05
        print(f"generation {generation}: mean objective {-rewards.mean():.4f}")
    np.save(SAVED, mean)


if __name__ == "__main__":
    train(*sys.argv[1:])
