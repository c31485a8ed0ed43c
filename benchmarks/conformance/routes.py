"""Training a set-up briefly, taking its route to a report, and holding that against the plain loop."""

import contextlib
import copy
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnxruntime
import sb3_contrib
import stable_baselines3
import torch
from gymnasium import spaces
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import unwrap_vec_normalize

from conformance import envs, plain_loop
from conformance.combinations import ACTION_SPACES, OFF_POLICY, Combination
from conformance.envs import NAMES
from safe_acrobot.agents import (
    ARCPO,
    ARCPOCallback,
    ConstrainedEvalCallback,
    Limit,
    OffPolicyARCPO,
    Report,
    certify,
    evaluate,
    load_policy,
)

AGENTS = {"ARCPO": ARCPO, "OffPolicyARCPO": OffPolicyARCPO}
STEPS = 96
EPISODES = 90
STANDARD_ERRORS = 4.5  # of 1,000 honest comparisons, one is this far out less than once in 100 runs
RISK_THRESHOLDS = {"wear": 5.5, "heat": 35.3}


class Outcome(NamedTuple):
    kind: str  # "agrees", "refused" or "disagrees"
    detail: str = ""


def _limit(kind: str, name: str) -> Any:
    """Each is loose, so that an evaluation callback finds a best model. Their numbers differ by name."""
    number = 900.0 + NAMES.index(name)
    return {
        "plain": number,
        "risk": Limit(RISK_THRESHOLDS[name], risk=0.999),
        "min": Limit(at_least=-number, of="min"),
        "at_least": Limit(at_least=-number),
    }.get(kind) or Limit(number, of=kind)


def _with_own_rule(policy_class: Any, space: spaces.Space) -> Any:
    """A subclass that overrides the sampled action, as a safety filter does."""

    class Filtered(policy_class):
        def _predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
            result = super()._predict(observation, *arguments, **keywords)
            if isinstance(result, tuple) or "action_masks" in keywords:
                return result  # a recurrent or masked policy keeps its own choice
            if isinstance(space, spaces.Box):
                return result.clamp(max=0.3)
            return torch.where(result > 1, torch.zeros_like(result), result)

    return Filtered


class Trial:
    """One set-up. Each route returns a report and the way to play the deployed policy."""

    def __init__(self, combination: Combination, folder: Path, stack: contextlib.ExitStack) -> None:
        self.combination = combination
        self.folder = folder
        self.stack = stack
        self.masked = combination.algorithm == "MaskablePPO"
        named = {name: _limit(kind, name) for kind, name in zip(combination.kinds, NAMES, strict=True)}
        self.limits: Any = list(named.values()) if combination.limits == "positional" else named
        self.reverse = combination.limits == "reordered"
        self.later_limits = dict(reversed(named.items())) if self.reverse else None
        self.trusted: list[Any] = []
        self.model = self._new_model()
        self.trainer: Any = self.model if combination.algorithm in AGENTS else self._new_callback(self.limits)

    def _env(self, reverse: bool = False) -> Any:
        env = envs.make_env(self.combination, reverse)
        self.stack.callback(env.close)
        return env

    def _new_callback(self, limits: Any) -> ARCPOCallback:
        return ARCPOCallback(limits, cost_key=envs.cost_key(self.combination))

    def _new_model(self) -> Any:
        combination = self.combination
        name = combination.algorithm
        algorithm: Any = (
            AGENTS.get(name) or getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
        )
        alias = "MultiInput" if combination.observations == "dict" else "Mlp"
        policy = algorithm.policy_aliases[alias + ("LstmPolicy" if name == "RecurrentPPO" else "Policy")]
        space = ACTION_SPACES[combination.actions]
        if combination.extra == "custom policy":
            self.trusted = self.trusted or [_with_own_rule(policy, space)]
            policy = self.trusted[0]
        settings: dict[str, Any] = {"seed": combination.seed, "policy_kwargs": {"net_arch": [8]}}
        if name in OFF_POLICY:
            settings |= {"buffer_size": 300, "learning_starts": 12, "batch_size": 8, "train_freq": 8}
        elif name == "OffPolicyARCPO":
            settings |= {"buffer_size": 100, "batch_size": 8, "updates_per_step": 0.25}
        else:
            settings["n_steps"] = 8
        if "PPO" in name:
            settings |= {"n_epochs": 1, "batch_size": 8}
        if name == "RecurrentPPO":
            settings["policy_kwargs"] |= {"lstm_hidden_size": 4, "n_lstm_layers": 2}
        if name == "DQN":
            settings["exploration_final_eps"] = 0.4
        if name in AGENTS:
            settings |= {"cost_limits": self.limits, "cost_key": envs.cost_key(combination)}
        if combination.extra == "gSDE":
            settings |= {"use_sde": True, "sde_sample_freq": 1}
        if combination.extra.endswith("noise"):
            noise = NormalActionNoise if combination.extra == "normal noise" else OrnsteinUhlenbeckActionNoise
            settings["action_noise"] = noise(np.zeros(space.shape or ()), np.full(space.shape or (), 0.8))
        model = algorithm(policy, self._env(), **settings)
        for parameter in model.policy.parameters():  # so that actions depend on observations from the start
            parameter.data += 0.5 * torch.randn_like(parameter) * (parameter.ndim > 1)
        return model

    def _learn(self, *others: Any, **arguments: Any) -> None:
        callbacks = [*others] if self.trainer is self.model else [self.trainer, *others]
        self.model.learn(STEPS, callbacks, **arguments)

    def _certified(self, single: bool = False) -> tuple[Any, Report]:
        combination = self.combination
        return certify(
            self.trainer.output_policy,
            self._env(self.reverse),
            EPISODES,
            self.later_limits,
            combination.seed,
            single=single,
            deterministic=combination.deterministic,
        )

    def _played(self, policy: Any, act: plain_loop.Act | None = None) -> list[np.ndarray]:
        """An output policy takes raw observations, unless frames are stacked outside its VecNormalize."""
        env = envs.deployment_env(
            self.combination, self.combination.vec_wrappers[:2] == ("VecNormalize", "VecFrameStack")
        )
        policy.prepare_env(env)
        policy.set_random_seed(0)
        return plain_loop.play(
            act or plain_loop.by_predict(policy, policy.deterministic, self.masked), env, EPISODES
        )

    def _played_by_model(self, model: Any) -> list[np.ndarray]:
        """An SB3 model is deployed behind copies of its own normalisers."""
        env = envs.deployment_env(self.combination, normalized=True)
        self.trainer.output_policy.prepare_env(env)
        if (normalizer := unwrap_vec_normalize(env)) is not None:
            normalizer.obs_rms = copy.deepcopy(model.get_vec_normalize_env().obs_rms)
            normalizer.training = False
        return plain_loop.play(
            plain_loop.by_predict(model, self.combination.deterministic, self.masked), env, EPISODES
        )

    def _reloaded(self, policy: Any) -> Any:
        policy.save(self.folder / "policy")
        return load_policy(self.folder / "policy", self.trusted)

    def _resume(self) -> None:
        self.model.save(self.folder / "model")
        env = self._env(self.reverse)
        limits = self.later_limits or self.limits
        if self.trainer is self.model:
            self.model = type(self.model).load(self.folder / "model", env, self.trusted, cost_limits=limits)
            self.trainer = self.model
        else:
            self.model = type(self.model).load(self.folder / "model", env)
            self.trainer = self._new_callback(limits)
            self.trusted = [type(self.model.policy)]
        self._learn(reset_num_timesteps=False)

    def take_route(self) -> tuple[Report, list[np.ndarray]]:
        """Return the report, and the episodes of the plain loop."""
        combination = self.combination
        route = combination.route
        if route == "ConstrainedEvalCallback":
            keeper = ConstrainedEvalCallback(
                self._env(self.reverse),
                self.later_limits,
                n_eval_episodes=EPISODES,
                eval_freq=STEPS // self.model.n_envs,
                best_model_save_path=self.folder,
                deterministic=combination.deterministic,
            )
            self._learn(keeper)
            assert keeper.best_report is not None, keeper.last_report
            return keeper.best_report, self._played(
                load_policy(self.folder / "best_policy.safetensors", self.trusted)
            )
        self._learn()
        if route == "evaluate":
            limits = self.later_limits or self.limits
            env = self._env(self.reverse)
            report = evaluate(
                self.model, env, EPISODES, limits, combination.seed, deterministic=combination.deterministic
            )
            return report, self._played_by_model(self.model)
        if route == "resume":
            self._resume()
        policy, report = self._certified(single=route in ("ONNX", "copy_to"))
        if route == "ONNX":
            policy.export(self.folder / "policy.onnx")
            return report, self._played(policy, plain_loop.by_onnx(str(self.folder / "policy.onnx")))
        if route == "copy_to":
            model = self._new_model()
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "this policy explores")  # it says that the copy will differ
                policy.copy_to(model)
            return report, self._played_by_model(model)
        if route == "save and load":
            policy = self._reloaded(policy)
            report = evaluate(policy, self._env(self.reverse), EPISODES, seed=combination.seed + 1)
        return report, self._played(policy)


def _disagreement(combination: Combination, report: Report, episodes: list[np.ndarray]) -> str | None:
    by_position = combination.costs == "vector" and combination.limits == "positional"
    lengths = np.array([len(episode) for episode in episodes])
    comparisons = [("the episode length", report.mean_length, lengths)]
    for index, (name, kind) in enumerate(zip(NAMES, combination.kinds, strict=True)):
        part = report.limits[f"cost_{index}" if by_position else name]
        limit = _limit(kind, name)
        if part.limit != (limit if isinstance(limit, Limit) else Limit(limit)):
            return f"{name} was tested against {part.limit}, not {limit}"
        values = np.array(
            [plain_loop.statistic(episode[:, index], kind, RISK_THRESHOLDS[name]) for episode in episodes]
        )
        comparisons.append((name, part.estimate, values))
    for name, estimate, values in comparisons:
        # The second term allows for a rare value that one side saw and the other did not.
        allowed = STANDARD_ERRORS * values.std() * np.sqrt(2 / len(values)) + 0.08
        if abs(estimate - values.mean()) > allowed:
            return f"{name} is {estimate:.3f} in the report and {values.mean():.3f} in use"
    return None


def check(combination: Combination) -> Outcome:
    """Any error but a ValueError, which is how the package refuses, is raised."""
    torch.set_num_threads(1)
    set_random_seed(combination.seed)
    onnxruntime.set_seed(combination.seed)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            report, episodes = Trial(combination, Path(folder), stack).take_route()
        except (ValueError, UserWarning) as refusal:
            return Outcome("refused", str(refusal))
    detail = _disagreement(combination, report, episodes)
    return Outcome("disagrees", detail) if detail else Outcome("agrees")
