"""Each speed as a ratio against a peer in the same run: one thread each, interleaved, repeated."""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import envpool
import gymnasium as gym
import numpy as np
import tables
import torch
from sb3_contrib import TRPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from threadpoolctl import threadpool_limits

from safe_acrobot.agents import ARCPOCallback
from safe_acrobot.scripts.comparison import as_text
from safe_acrobot.scripts.config import resolve
from safe_acrobot.scripts.trainee import Trainee

Timer = Callable[[], float]  # seconds for each step
TRPO_ENVS = 8  # stock TRPO is several times slower with one


def timed(work: Callable[[], Any], steps: int = 1) -> Timer:
    def measure() -> float:
        began = time.perf_counter()
        work()
        return (time.perf_counter() - began) / steps

    return measure


def single(env_id: str, steps: int) -> Timer:
    env, actions = gym.make(env_id), np.random.default_rng(0).integers(3, size=steps).tolist()
    env.reset(seed=0)

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return timed(play, steps)


def batched(envs: Any, count: int, calls: int) -> Timer:
    actions = np.random.default_rng(0).integers(3, size=(calls, count))
    envs.reset()

    def play() -> None:
        for batch in actions:
            envs.step(batch)

    return timed(play, actions.size)


def vector(count: int) -> tuple[Timer, Timer]:
    ours = gym.make_vec("SafeAcrobot-v0", count, num_threads=1)
    peer = envpool.make_gymnasium("Acrobot-v1", num_envs=count, num_threads=1)
    return batched(ours, count, 2**21 // count), batched(peer, count, 2**16 // count)


class Idle(BaseCallback):
    every_step = False

    def _on_step(self) -> bool:
        return True


def training() -> tuple[Timer, Timer]:
    ours, peer = Trainee(resolve({})), TRPO("MlpPolicy", make_vec_env("Acrobot-v1", TRPO_ENVS), seed=0)
    steps, peer_steps = 640_000, peer.n_steps * TRPO_ENVS
    return (
        timed(lambda: ours.learn(ours.model.num_timesteps + steps, Idle()), steps),
        timed(lambda: peer.learn(peer_steps), peer_steps),
    )


def callback() -> tuple[Timer, Timer]:
    """PPO with and without it, a rollout at a time."""

    def ppo(duals: ARCPOCallback | None) -> Timer:
        model = PPO("MlpPolicy", gym.make("SafeAcrobot-v0"), seed=0)
        return timed(lambda: model.learn(model.n_steps, duals, reset_num_timesteps=False), model.n_steps)

    return ppo(ARCPOCallback()), ppo(None)


def first_step(env_id: str) -> Timer:
    code = f"import gymnasium; env = gymnasium.make({env_id!r}); env.reset(); env.step(0)"
    return timed(lambda: subprocess.run([sys.executable, "-c", code], check=True))


CASES: dict[str, tuple[Callable[[], tuple[Timer, Timer]], int]] = {
    "one env / Acrobot-v1": (lambda: (single("SafeAcrobot-v0", 40_000), single("Acrobot-v1", 4000)), 9),
    "256 envs / EnvPool": (lambda: vector(256), 15),
    "4096 envs / EnvPool": (lambda: vector(4096), 15),
    "quick / stock TRPO": (training, 5),
    "PPO with the callback / without": (callback, 21),
    "import to first step / Acrobot-v1": (
        lambda: (first_step("safe_acrobot:SafeAcrobot-v0"), first_step("Acrobot-v1")),
        9,
    ),
}


def compare(name: str) -> dict[str, Any]:
    make, repeats = CASES[name]
    ours, peer = make()
    times = np.array([(ours(), peer()) for _ in range(repeats + 1)])[1:]  # the first pair warms up
    low, middle, high = np.percentile(times[:, 1] / times[:, 0], [25, 50, 75]).tolist()
    rates = dict(zip(("ours_per_second", "peer_per_second"), (1 / np.median(times, 0)).tolist(), strict=True))
    return {"case": name, "speed_ratio": middle, "lower_quartile": low, "upper_quartile": high, **rates}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="run the cases whose name holds this")
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        for case in CASES:
            if only in case:
                tables.record("speed", compare(case), ("case",))
    print(as_text(tables.read("speed")))
