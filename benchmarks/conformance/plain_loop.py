"""What a user's own program would measure. It imports nothing from the package."""

from collections.abc import Callable
from typing import Any

import numpy as np
import onnxruntime
from stable_baselines3.common.vec_env import VecEnv

# (observation, state, masks) to (action, state).
Act = Callable[[Any, Any, np.ndarray], tuple[np.ndarray, Any]]


def play(act: Act, env: VecEnv, episodes: int) -> list[np.ndarray]:
    """Return each episode's true costs, shape (length, 2). The state is None at the start of each."""
    env.seed(12345)
    observation = env.reset()
    played = []
    for _ in range(episodes):
        state = None
        costs = []
        done = False
        while not done:
            action, state = act(observation, state, np.array(env.env_method("action_masks")))
            observation, _, dones, infos = env.step(action)
            costs.append(infos[0]["truth"])
            done = dones[0]
        played.append(np.array(costs))
    return played


def by_predict(policy: Any, deterministic: bool, masked: bool) -> Act:
    def act(observation: Any, state: Any, masks: np.ndarray) -> tuple[np.ndarray, Any]:
        masking = {"action_masks": masks} if masked else {}
        if getattr(policy, "use_sde", False):  # as in training, which draws it afresh at every step
            getattr(policy, "actor", policy.policy).reset_noise()
        starts = np.array([state is None])
        action, state = policy.predict(
            observation, state or None, starts, deterministic=deterministic, **masking
        )
        return action, state or ()

    return act


def by_onnx(path: str) -> Act:
    session = onnxruntime.InferenceSession(path)
    shapes = {each.name: each.shape for each in session.get_inputs()}

    def act(observation: Any, state: Any, masks: np.ndarray) -> tuple[np.ndarray, Any]:
        inputs = dict(observation) if isinstance(observation, dict) else {"observation": observation}
        if "action_masks" in shapes:
            inputs["action_masks"] = masks
        if "state" in shapes:
            inputs["state"] = np.zeros((1, shapes["state"][1]), np.float32) if state is None else state
        action, *next_state = session.run(None, inputs)
        return action, next_state[0] if next_state else None

    return act


def statistic(costs: np.ndarray, kind: str, threshold: float) -> float:
    """The number from one episode of one cost that a limit of this kind is on."""
    if kind == "risk":
        return float(costs.sum() > threshold)
    if kind == "last":
        return float(costs[-1])
    return float(getattr(np, kind if kind in ("mean", "max", "min") else "sum")(costs))
