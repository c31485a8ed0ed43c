"""Drawing an ill-behaved env, and holding what the package says of it against the env's own diary."""

import contextlib
import random
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from conformance import plain_loop
from conformance.combinations import VECTOR_ENVS
from conformance.faulty_envs import Faults, make_env, read_diary
from conformance.routes import Outcome
from safe_acrobot.agents import ARCPO, ARCPOCallback, Limit, certify, evaluate

EPISODES = 120
STEPS = 192  # of each env in training
THRESHOLD = 12.0  # of the limit with a risk
SKIPS = (
    "MaxAndSkipEnv",
    "MaxAndSkipObservation",
    "repeat, last",
    "repeat, first",
    "repeat, sum",
    "repeat, doubled",
)
DEPENDENT_STARTS = "data in order", "seasons from other days", "wear that is never reset"


def draw_faults(seed: int) -> Faults:
    """One to three faults. Left out is what no data could show: one env that plays unrelated days in order."""
    rng = random.Random(seed)
    vector_env = rng.choice(VECTOR_ENVS)
    route = rng.choice(["evaluate", "evaluate", "certify", "callback", "ARCPO"])
    rewards = ["NormalizeReward", "scaled", "clipped", "VecNormalize"]
    starts = ["reused seed", *DEPENDENT_STARTS[vector_env == "single" :]]
    options: dict[str, list[Any]] = {
        "skip": [*SKIPS],
        "lives": ["EpisodicLifeEnv", "hand-written"],
        "reuse": [True],
        "rewards": rewards + ["vector NormalizeReward"] * 2 * ("NextStep" in vector_env),
    }
    if route in ("evaluate", "certify"):  # training is not held to these
        options["lives"].append("without Monitor")
        options["starts"] = starts + ["shared world"] * vector_env.startswith(("Dummy", "sync"))
    if route == "evaluate":
        options["nan"] = [True]
    chosen = {name: rng.choice(options[name]) for name in rng.sample([*options], rng.choice([1, 1, 2, 3]))}
    sound: dict[str, Any] = {
        "skip": None,
        "lives": None,
        "reuse": False,
        "rewards": None,
        "nan": False,
        "starts": "random",
    }
    # A wrapper that sums the costs defines what a step's cost is, so only their total has one true value.
    kinds = ["plain", "risk"] + ["mean", "max", "min", "last"] * (chosen.get("skip") != "repeat, sum")
    source = rng.choice(["own cost", "AddCost"])
    return Faults(seed, vector_env, source, **sound | chosen, kind=rng.choice(kinds), route=route)


def _causes(faults: Faults) -> dict[str, str]:
    """The faults that may be refused, under the words that would name each. All others must be put right."""
    causes = {
        "Repeat ": ("a wrapper both skips frames and changes the cost", faults.skip == "repeat, doubled"),
        "Lives": ("lives with no Monitor", faults.lives == "without Monitor"),
        "finite": ("observations that are not finite", faults.nan),
        "not independent, and": ("episodes that replay data or drift", faults.starts in DEPENDENT_STARTS),
        "share a world": ("agents that share a world", faults.starts == "shared world"),
    }
    return {words: cause for words, (cause, applies) in causes.items() if applies}


class Dial:
    """A random power."""

    def predict(self, observations: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        return np.random.random((len(observations), 1)).astype(np.float32), None


def _trained(faults: Faults, env: Any, limits: list[Any]) -> Any:
    """Training is one round long, so that its logged means are over all of its episodes."""
    settings: dict[str, Any] = {"seed": faults.seed, "n_steps": STEPS, "policy_kwargs": {"net_arch": [8]}}
    if faults.route == "ARCPO":
        agent = ARCPO("MlpPolicy", env, limits, round_episodes=1, **settings)
        return agent.learn(STEPS)
    callback = ARCPOCallback(limits, round_episodes=1)
    PPO("MlpPolicy", env, n_epochs=1, **settings).learn(STEPS, callback)
    return callback


def _run(faults: Faults, folder: Path, stack: contextlib.ExitStack) -> Outcome:
    def env_with_diary(name: str) -> Any:
        (folder / name).mkdir()
        return stack.enter_context(contextlib.closing(make_env(faults, folder / name)))

    limits = [
        Limit(THRESHOLD, risk=0.9)
        if faults.kind == "risk"
        else Limit(99, of=faults.kind.replace("plain", "sum"))
    ]
    if faults.route in ("callback", "ARCPO"):
        latest = _trained(faults, env_with_diary("training"), limits).latest
        found = latest["arcpo/return"], latest["cost/cost"]
        episodes = [episode for played in read_diary(folder / "training") for episode in played]
    else:
        policy = (
            _trained(faults, env_with_diary("training"), limits).output_policy
            if faults.route == "certify"
            else Dial()
        )
        env = env_with_diary("test")
        test: Any = certify if faults.route == "certify" else evaluate
        result = test(policy, env, EPISODES, limits, faults.seed, progress_bar=False)
        report = result[1] if faults.route == "certify" else result
        found = report.mean_return, report.mean_costs[0]
        diaries = read_diary(folder / "test")
        # The wrapper Lives ignores the test's reset, so the game in hand is left out.
        first = int(faults.lives in ("hand-written", "without Monitor"))
        episodes = [episode for played in diaries for episode in played[first:][: EPISODES // len(diaries)]]
        if (
            faults.starts in DEPENDENT_STARTS
            or len({episode["harshness"] for episode in episodes}) < EPISODES
        ):
            return Outcome("disagrees", "it gave a verdict on episodes that are not independent")
        if faults.nan and any(episode["harshness"] > 0.8 for episode in episodes):
            return Outcome("disagrees", "it gave a verdict on observations that are not finite")
    values = [
        plain_loop.statistic(np.array(episode["costs"]), faults.kind, THRESHOLD) for episode in episodes
    ]
    truth = np.mean([episode["return"] for episode in episodes]), np.mean(values)
    if np.allclose(found, truth, rtol=1e-5):
        return Outcome("agrees")
    return Outcome("disagrees", f"the return and the cost are {found}, and in truth {truth}")


def check_faults(faults: Faults) -> Outcome:
    """The figures must be those of the diary, to rounding. A refusal must name a fault that the env has."""
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _run(faults, Path(folder), stack)
        except ValueError as refusal:
            cause = next((cause for words, cause in _causes(faults).items() if words in str(refusal)), None)
            return Outcome("refused", cause) if cause else Outcome("refused wrongly", str(refusal))
