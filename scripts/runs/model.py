"""The model that a run's settings describe, with its multipliers, behind one interface for every algorithm."""

import inspect
from typing import Any

import numpy as np
import stable_baselines3
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from safe_acrobot.agents import ARCPO, ARCPOCallback, OffPolicyARCPO
from safe_acrobot.agents.policies import TinyImageExtractor, is_tiny_image
from safe_acrobot.agents.settings import ARCPOSettings, DualSettings, unknown_name
from safe_acrobot.agents.storage.checkpoints import load_model_state, model_state
from safe_acrobot.scripts.runs.config import RunConfig, merged
from safe_acrobot.scripts.runs.envs import make_vector
from safe_acrobot.wrappers.cost_vec_env import as_vec_env

OFF_POLICY = "off-policy", "sac", "td3", "ddpg", "dqn"


def _policy_name(space: spaces.Space) -> str:
    if isinstance(space, spaces.Dict):
        return "MultiInputPolicy"
    return "CnnPolicy" if is_image_space(space) and not is_tiny_image(space) else "MlpPolicy"


def _policy_kwargs(config: RunConfig, space: spaces.Space) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    if isinstance(space, spaces.Dict) and any(map(is_tiny_image, space.values())):
        arguments["features_extractor_class"] = TinyImageExtractor
    if config.activation != "auto":
        arguments["activation_fn"] = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}[config.activation]
    if (config.hidden, config.critic_hidden) != ("auto", "auto"):
        usual = [128, 128] if config.algo == "off-policy" else [64, 64]
        actor = usual if config.hidden == "auto" else config.hidden
        critic = actor if config.critic_hidden == "auto" else config.critic_hidden
        critic_name = "qf" if config.algo in OFF_POLICY else "vf"
        arguments["net_arch"] = critic if config.algo == "dqn" else {"pi": actor, critic_name: critic}
    return arguments


def _sb3_model(config: RunConfig, policy: str, env: Any) -> Any:
    if config.algo == "trpo":
        try:
            from sb3_contrib import TRPO
        except ImportError:
            raise ValueError("--algo trpo needs sb3-contrib: pip install sb3-contrib") from None
    algorithm = TRPO if config.algo == "trpo" else getattr(stable_baselines3, config.algo.upper())
    arguments = merged(
        {"policy_kwargs": _policy_kwargs(config, env.observation_space), "device": "cpu"}, config.algo_kwargs
    )
    known = list(inspect.signature(algorithm).parameters)
    for name in arguments:
        if name not in known:
            raise ValueError(unknown_name(name, known, f"argument of {config.algo}"))
    try:
        # TD3 and DDPG explore only through added noise, and SB3 gives them none.
        if noise_std := arguments.pop("action_noise", 0.1 if config.algo in ("td3", "ddpg") else 0):
            shape = env.action_space.shape
            arguments["action_noise"] = NormalActionNoise(np.zeros(shape), np.full(shape, float(noise_std)))
        if isinstance(arguments.get("train_freq"), list):
            arguments["train_freq"] = tuple(arguments["train_freq"])
        return algorithm(policy, env, seed=config.seed, **arguments)
    except (AssertionError, TypeError) as error:
        raise ValueError(
            f"{config.algo} cannot train on {config.env} with these settings: {error}"
        ) from error


def _agent(config: RunConfig, policy: str, env: Any) -> ARCPO | OffPolicyARCPO:
    network = _policy_kwargs(config, env.observation_space)
    agent: Any = ARCPO
    if config.algo == "arcpo":
        arguments = ARCPOSettings.taken_from(config) | {
            "policy_kwargs": network | {"init_gain": config.init_gain}
        }
    else:
        agent, policy = OffPolicyARCPO, "MlpPolicy"
        network.pop("features_extractor_class", None)
        arguments = merged(DualSettings.taken_from(config), {"policy_kwargs": network}, config.algo_kwargs)
        if arguments.get("replay_buffer_class") == "HerReplayBuffer":
            arguments["replay_buffer_class"] = stable_baselines3.HerReplayBuffer
    arguments.setdefault("limit_range", config.limit_range)
    try:
        return agent(policy, env, config.cost_limits, cost_key=config.cost_key, seed=config.seed, **arguments)
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{config.algo} cannot train on {config.env}: {error}") from error


class RunModel:
    """`constrained` is the object with `controller`, `latest` and `output_policy`."""

    def __init__(self, config: RunConfig) -> None:
        torch.set_num_threads(config.threads)
        is_agent = config.algo in ("arcpo", "off-policy")
        default_envs = config.env_workers or (8 if config.algo == "arcpo" else 1)
        env = as_vec_env(make_vector(config, default_envs if config.num_envs == "auto" else config.num_envs))
        env = env if is_agent else VecMonitor(env)
        env = VecNormalize(env) if config.vec_normalize else env
        policy = _policy_name(env.observation_space)
        self.model: Any
        self.constrained: ARCPO | OffPolicyARCPO | ARCPOCallback
        if is_agent:
            self.model = self.constrained = _agent(config, policy, env)
        else:
            self.model = _sb3_model(config, policy, env)
            self.constrained = ARCPOCallback(
                config.cost_limits,
                cost_key=config.cost_key,
                limit_range=config.limit_range,
                **DualSettings.taken_from(config),
            )
            self.constrained.model = self.model

    def learn(self, total_steps: int, callback: BaseCallback) -> None:
        callbacks = callback if self.constrained is self.model else [callback, self.constrained]
        if (left := total_steps - self.model.num_timesteps) > 0:
            self.model.learn(left, callbacks, log_interval=None, reset_num_timesteps=False)

    def state_dict(self) -> dict[str, Any]:
        return {
            "duals": self.constrained.state_dict(),
            "model": None if self.constrained is self.model else model_state(self.model),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.constrained.load_state_dict(state["duals"])
        if self.constrained is not self.model:
            load_model_state(self.model, state["model"])
