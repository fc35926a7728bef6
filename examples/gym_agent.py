"""Train a small agent in the Gymnasium environment, and score it beside the methods.

The policy sets each voltage set point from the total load. It is trained by the cross-entropy
method: try random policies for a day each, and draw the next ones around the best.
"""

import tempfile

import gymnasium
import numpy as np

import rvsim.gym  # noqa: F401  (registers the environment)
from rvsim import api

SCENARIO, ROUNDS, TRIALS, ELITE = "ieee14", 8, 16, 4
env = gymnasium.make("rvsim/VoltVar-v0", scenario=SCENARIO, controls="vm:*", points="load_p:*")


def play(policy: np.ndarray, **options: object) -> float:
    observation, _ = env.reset(seed=0, options=options)
    first_mw, total, over = observation[:-1].sum(), 0.0, False
    while not over:
        action = policy @ [1, observation[:-1].sum() / first_mw - 1]
        observation, reward, over, _, _ = env.step(action.clip(-1, 1))
        total += reward
    return total


rng = np.random.default_rng(0)
mean, spread = np.zeros((*env.action_space.shape, 2)), 0.6
for _ in range(ROUNDS):
    policies = rng.normal(mean, spread, (TRIALS, *mean.shape))
    elite = policies[np.argsort([-play(policy) for policy in policies])[:ELITE]]
    mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.03

with tempfile.TemporaryDirectory() as folder:
    play(elite[0], out=f"{folder}/agent")
    table = api.compare(SCENARIO, with_=f"{folder}/agent", out=f"{folder}/all", runtime="local")
print(table[["rank", "loss_mwh", "violation_minutes", "actions"]].sort_values("rank").round(3))
