"""Each speed as a ratio against a peer in the same run: one thread each, interleaved, repeated."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import PIPE
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
import onnxruntime
import tables
import torch
from llvmlite import binding
from sb3_contrib import TRPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from threadpoolctl import threadpool_limits

from safe_acrobot.agents import ARCPO, ARCPOCallback, OffPolicyARCPO, certify
from safe_acrobot.agents.settings import SoftActorCriticSettings
from safe_acrobot.agents.training.off_policy import budget
from safe_acrobot.scripts.comparison import as_text
from safe_acrobot.scripts.runs.config import resolve
from safe_acrobot.scripts.runs.model import RunModel
from speed import navigation_peer

Timer = Callable[[], float]  # seconds for each step
ROBOTS = 16
PEER_PYTHON = Path(os.environ.get("PEER_PYTHON", tables.DOCS.parent / ".venv-peer" / "bin" / "python"))
TRPO_ENVS = 8  # stock TRPO is several times slower with one


def timed(work: Callable[[], Any], steps: int = 1) -> Timer:
    def measure() -> float:
        began = time.perf_counter()
        work()
        return (time.perf_counter() - began) / steps

    return measure


def single(env_id: str, steps: int) -> Timer:
    env = gym.make(env_id)
    actions = np.random.default_rng(0).integers(3, size=steps).tolist()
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
    import envpool  # it brings a MuJoCo of its own, so only the cases that need it load it

    ours = gym.make_vec("SafeAcrobot-v0", count, num_threads=1)
    peer = envpool.make_gymnasium("Acrobot-v1", num_envs=count, num_threads=1)
    return batched(ours, count, 2**21 // count), batched(peer, count, 2**16 // count)


class Idle(BaseCallback):
    every_step = False

    def _on_step(self) -> bool:
        return True


def training() -> tuple[Timer, Timer]:
    ours = RunModel(resolve({}))
    peer = TRPO("MlpPolicy", make_vec_env("Acrobot-v1", TRPO_ENVS), seed=0)
    steps = 640_000
    peer_steps = peer.n_steps * TRPO_ENVS
    return (
        timed(lambda: ours.learn(ours.model.num_timesteps + steps, Idle()), steps),
        timed(lambda: peer.learn(peer_steps), peer_steps),
    )


def callback() -> tuple[Timer, Timer]:
    """PPO with and without it, a rollout at a time."""

    def ppo(lagrangian: ARCPOCallback | None) -> Timer:
        model = PPO("MlpPolicy", gym.make("SafeAcrobot-v0"), seed=0)
        return timed(lambda: model.learn(model.n_steps, lagrangian, reset_num_timesteps=False), model.n_steps)

    return ppo(ARCPOCallback()), ppo(None)


def compiled_networks() -> tuple[Timer, Timer]:
    """`ARCPO` with its compiled networks, and with the same ones in torch."""

    def arcpo() -> Timer:
        agent = ARCPO("MlpPolicy", gym.make_vec("SafeAcrobot-v0", 16), n_steps=256, seed=0)
        return timed(lambda: agent.learn(20_480, reset_num_timesteps=False), 20_480)

    with mock.patch("safe_acrobot.agents.training.arcpo.network.as_mlp", return_value=None):
        in_torch = arcpo()
    return arcpo(), in_torch


def robots(robot: str, **arguments: Any) -> Timer:
    envs = gym.make_vec(f"Safe{robot}Velocity-v0", ROBOTS, **arguments)
    envs.action_space.seed(0), envs.reset(seed=0)
    actions = [envs.action_space.sample() for _ in range(100)]
    return timed(lambda: [envs.step(batch) for batch in actions], len(actions) * ROBOTS)


def robots_against(robot: str, ours: dict[str, Any], peer: dict[str, Any]) -> tuple[Timer, Timer]:
    return robots(robot, **ours), robots(robot, **peer)


def robot_training(robot: str) -> tuple[Timer, Timer]:
    """A rollout and an update of a 3M-step run, against a batch that is given random actions."""
    agent = ARCPO("MlpPolicy", gym.make_vec(f"Safe{robot}Velocity-v0", ROBOTS), n_steps=256, seed=0)
    return timed(lambda: agent.learn(256 * ROBOTS, reset_num_timesteps=False), 256 * ROBOTS), robots(robot)


def off_policy(equal: bool) -> tuple[Timer, Timer]:
    """A stretch of a 100,000-step run on HalfCheetah, against SB3's SAC with its defaults or with ours.

    With ours it has the same layers, batches and updates of the critics. It has no critic for the cost.
    """
    steps, peer_steps = 2000, 200
    updates = budget.updates_per_step(SoftActorCriticSettings(), 100_000)
    env_id = "SafeHalfCheetahVelocity-v0"
    ours = OffPolicyARCPO(
        "MlpPolicy", gym.make(env_id), updates_per_step=updates, learning_starts=steps, seed=0
    )
    same: dict[str, Any] = {"policy_kwargs": {"net_arch": [128, 128]}, "batch_size": 128}
    same |= {"train_freq": 8, "gradient_steps": round(8 * updates)}
    peer = SAC("MlpPolicy", gym.make(env_id), seed=0, **(same if equal else {}))
    return (
        timed(lambda: ours.learn(steps, reset_num_timesteps=False), steps),
        timed(lambda: peer.learn(peer_steps, reset_num_timesteps=False), peer_steps),
    )


def navigation(task: str) -> tuple[Timer, Timer]:
    """Both drive about at random. The peer runs in a process of its own, while this one waits."""
    steps = navigation_peer.STEPS * ROBOTS
    envs = gym.make_vec(f"Safe{task}-v0", ROBOTS)
    envs.reset(seed=0)
    rng = np.random.default_rng(0)
    peer = subprocess.Popen([PEER_PYTHON, navigation_peer.__file__, task], stdin=PIPE, stdout=PIPE, text=True)

    def peer_seconds() -> float:
        assert peer.stdout is not None
        print(file=peer.stdin, flush=True)
        return float(peer.stdout.readline())

    assert peer.stdout is not None
    peer.stdout.readline()  # its first reset takes seconds, and is not timed
    return timed(
        lambda: [envs.step(batch) for batch in navigation_peer.actions(rng, ROBOTS)], steps
    ), peer_seconds


def one_action() -> tuple[Timer, Timer]:
    model = PPO("MlpPolicy", env := gym.make("SafeHopperVelocity-v0"), n_steps=64, seed=0)
    model.learn(64, lagrangian := ARCPOCallback())
    with tempfile.TemporaryDirectory() as folder:
        certify(lagrangian.output_policy, env, 2, single=True, deterministic=True)[0].export(
            file := Path(folder, "a.onnx")
        )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(file, options)
        seen = env.reset(seed=0)[0][None]
    return (
        timed(lambda: [session.run(None, {"observation": seen}) for _ in range(2000)], 2000),
        timed(lambda: [model.predict(seen, deterministic=True) for _ in range(200)], 200),
    )


def peak_memory(steps: int) -> float:
    """In MB, of a process that trains on HalfCheetah. On Linux, `ru_maxrss` would count its parent's peak too."""
    code = (
        "import gymnasium; from safe_acrobot.agents import ARCPO; "
        f"ARCPO('MlpPolicy', gymnasium.make_vec('SafeHalfCheetahVelocity-v0', {ROBOTS}), n_steps=256).learn({steps}); "
        "print(open('/proc/self/status').read())"
    )
    status = subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], text=True)
    return int(status.partition("VmHWM:")[2].split()[0]) / 2**10


def processor() -> str:
    """Its name, and the widest vector instructions that compiled code may use on it."""
    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    name = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor()
    )
    features = binding.get_host_cpu_features()
    return f"{name} with {next((f for f in ('avx512f', 'avx2', 'sve', 'neon') if features.get(f)), 'sse')}"


def first_step(env_id: str) -> Timer:
    code = f"import gymnasium; env = gymnasium.make({env_id!r}); env.reset(); env.step(0)"
    return timed(lambda: subprocess.run([sys.executable, "-c", code], check=True))


CASES: dict[str, tuple[Callable[[], tuple[Timer, Timer]], int]] = {
    "one env / Acrobot-v1": (lambda: (single("SafeAcrobot-v0", 40_000), single("Acrobot-v1", 4000)), 9),
    "256 envs / EnvPool": (lambda: vector(256), 15),
    "4096 envs / EnvPool": (lambda: vector(4096), 15),
    "quick / stock TRPO": (training, 5),
    "ARCPO: compiled networks / torch": (compiled_networks, 7),
    "PPO with the callback / without": (callback, 21),
    "import to first step / Acrobot-v1": (
        lambda: (first_step("safe_acrobot:SafeAcrobot-v0"), first_step("Acrobot-v1")),
        9,
    ),
    "OffPolicyARCPO / SAC, each with its defaults": (partial(off_policy, False), 7),
    "OffPolicyARCPO / SAC, at equal sizes and updates": (partial(off_policy, True), 7),
    "an action in onnxruntime / predict": (one_action, 9),
}
for each in "Hopper", "HalfCheetah", "Swimmer", "Walker2d", "Ant":
    CASES[f"{each}: batch / SyncVectorEnv"] = (
        partial(robots_against, each, {}, {"vectorization_mode": "sync"}),
        7,
    )
    CASES[f"{each}: two threads / one"] = partial(robots_against, each, {"num_threads": 2}, {}), 7
    CASES[f"{each}: training / batch"] = partial(robot_training, each), 5
for each in "PointGoal1", "PointGoal2", "CarGoal1", "CarGoal2", "PointCircle1", "CarCircle1":
    if PEER_PYTHON.exists():
        CASES[f"{each}: batch / Safety-Gymnasium"] = partial(navigation, each), 9


def compare(name: str) -> dict[str, Any]:
    make, repeats = CASES[name]
    ours, peer = make()
    times = np.array([(ours(), peer()) for _ in range(repeats + 1)])[1:]  # the first pair warms up
    low, middle, high = np.percentile(times[:, 1] / times[:, 0], [25, 50, 75]).tolist()
    rates = dict(zip(("ours_per_second", "peer_per_second"), (1 / np.median(times, 0)).tolist(), strict=True))
    ratios = {"speed_ratio": middle, "lower_quartile": low, "upper_quartile": high}
    return {"case": name, **ratios, **rates, "processor": processor()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="run the cases whose name holds this")
    only = parser.parse_args().only
    if not PEER_PYTHON.exists():
        print("Skipping the navigation tasks, whose peer is absent. To install it: make peer")
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        for case in CASES:
            if only in case:
                tables.record("speed", compare(case), ("case", "processor"))
    if only in "memory" and sys.platform == "linux":
        tables.write(
            "memory", [{"steps": steps, "peak_mb": peak_memory(steps)} for steps in (150_000, 600_000)]
        )
    print(as_text(tables.read("speed")))
