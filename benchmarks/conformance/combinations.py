"""Drawing a set-up from a seed. Only those that stock SB3 and Gymnasium can run are drawn."""

import random
from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

OBSERVATION_SPACES: dict[str, spaces.Space] = {
    "box": spaces.Box(90, 110, (2,)),
    "float64 matrix": spaces.Box(90, 110, (2, 2), np.float64),
    "integer box": spaces.Box(-5, 5, (2,), np.int16),
    "discrete": spaces.Discrete(4),
    "multi-discrete int32": spaces.MultiDiscrete([3, 2], np.int32),
    "dict": spaces.Dict(level=spaces.Box(90, 110, (2,)), gear=spaces.Discrete(3)),
}
ACTION_SPACES: dict[str, spaces.Space] = {
    "discrete": spaces.Discrete(3),
    "discrete from 1": spaces.Discrete(3, start=1),
    "multi-discrete int32": spaces.MultiDiscrete([2, 3], np.int32),
    "multi-binary": spaces.MultiBinary(2),
    "box": spaces.Box(np.array([-1, 0], np.float32), np.array([2, 0.5], np.float32)),
    "float64 box": spaces.Box(-1, 1, (1,), np.float64),
}
BOXES = ["box", "float64 box"]
CHOICES = ["discrete", "multi-discrete int32", "multi-binary"]
ACTIONS_OF = {
    "PPO": [*ACTION_SPACES],
    "A2C": [*ACTION_SPACES],
    "SAC": BOXES,
    "TD3": BOXES,
    "DQN": ["discrete"],
    "MaskablePPO": CHOICES,
    "RecurrentPPO": ["discrete", "multi-discrete int32", *BOXES],
    "ARCPO": ["discrete", "multi-discrete int32", *BOXES],
    "OffPolicyARCPO": ["discrete", *BOXES],
}
OFF_POLICY = "SAC", "TD3", "DQN"
VECTOR_ENVS = (
    *("single", "DummyVecEnv", "SubprocVecEnv"),
    *("sync NextStep", "sync SameStep", "sync Disabled", "async NextStep", "async SameStep"),
)
LIMIT_KINDS = "plain", "risk", "mean", "max", "min", "last", "at_least"
ROUTES = "evaluate", "certify", "save and load", "resume", "ConstrainedEvalCallback", "ONNX", "copy_to"


@dataclass(frozen=True)
class Combination:
    seed: int
    algorithm: str
    extra: str  # "none", "gSDE", "normal noise", "OU noise" or "custom policy"
    observations: str
    actions: str
    vector_env: str
    env_wrapper: str  # one of Gymnasium's or ours, around each env
    vec_wrappers: tuple[str, ...]  # SB3's, from the inside out, after any of Gymnasium's vector wrappers
    costs: str  # "vector", "vector with cost_names", "dict" or "two keys"
    limits: str  # "positional", "named" or "reordered"
    kinds: tuple[str, str]
    route: str
    deterministic: bool


def draw(seed: int) -> Combination:
    rng = random.Random(seed)
    algorithm = "OffPolicyARCPO" if seed % 9 == 8 else rng.choice([*ACTIONS_OF][:-1])
    actions = rng.choice(ACTIONS_OF[algorithm])
    observations = rng.choice([*OBSERVATION_SPACES, "box", "box"])
    if algorithm == "RecurrentPPO" and observations.startswith("multi-discrete"):
        observations = "discrete"  # sb3-contrib cannot build its LSTM on the other
    vector_env = rng.choice(VECTOR_ENVS)

    extras = ["none"] if algorithm == "OffPolicyARCPO" else ["none", "custom policy"]
    if actions == "box" and algorithm in ("PPO", "A2C", "SAC", "RecurrentPPO"):
        extras += ["gSDE"] * 3
    if algorithm in ("SAC", "TD3"):
        extras += ["normal noise", "OU noise"]

    env_wrappers = ["none", "Monitor", "LagrangianReward", "TimeLimit"]
    stacks: list[tuple[str, ...]] = [(), (), ("VecMonitor",)]
    if observations in ("box", "float64 matrix", "dict"):
        stacks += [("VecNormalize",), ("VecMonitor", "VecNormalize"), ("VecLagrangianReward", "VecNormalize")]
    if observations == "box":
        env_wrappers += ["NormalizeObservation", "FrameStackObservation"]
        stacks += [("VecFrameStack",), ("VecFrameStack", "VecNormalize")]
        stacks += [] if algorithm in OFF_POLICY else [("VecNormalize", "VecFrameStack")]
        stacks += [("vector NormalizeObservation",)] * 6 if "NextStep" in vector_env else []
    stacks += [("vector RecordEpisodeStatistics",)] * 2 if "Step" in vector_env else []
    vec_wrappers = rng.choice(stacks)
    if "VecLagrangianReward" in vec_wrappers:
        env_wrappers.remove("LagrangianReward")
    if "vector NormalizeObservation" in vec_wrappers:
        env_wrappers.remove("NormalizeObservation")
    if "vector RecordEpisodeStatistics" in vec_wrappers:
        env_wrappers.remove("Monitor")  # Gymnasium refuses two sources of info["episode"]

    return Combination(
        seed=seed,
        algorithm=algorithm,
        extra=rng.choice(extras),
        observations=observations,
        actions=actions,
        vector_env=vector_env,
        env_wrapper=rng.choice(env_wrappers),
        vec_wrappers=vec_wrappers,
        costs=rng.choice(["vector", "vector with cost_names", "dict", "two keys"]),
        limits=rng.choice(["positional", "named", "reordered"]),
        kinds=(rng.choice(LIMIT_KINDS), rng.choice(LIMIT_KINDS)),
        route=rng.choice(ROUTES),
        deterministic=rng.random() < 0.5,
    )
