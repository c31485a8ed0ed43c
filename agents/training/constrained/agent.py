"""What the two agents have in common as SB3 algorithms: the loop of training, and files with no pickles."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv
from threadpoolctl import threadpool_limits

from safe_acrobot import compat
from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import CostLimits, limits_for, stored_limits
from safe_acrobot.agents.storage import PathLike, load_state, migrations, reading, save_state, with_suffix
from safe_acrobot.agents.storage.checkpoints import load_normalizer_state, normalizer_state, reseed_env
from safe_acrobot.agents.storage.describe import describe, rebuild
from safe_acrobot.agents.training.constrained.constrained import ConstrainedMixin
from safe_acrobot.agents.training.constrained.step_locals import step_locals
from safe_acrobot.agents.training.controller.controller import LagrangeController
from safe_acrobot.wrappers.adapter import AnyEnv, VecEnvAdapter
from safe_acrobot.wrappers.batches import arrays_in
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv, Step, first_reset
from safe_acrobot.wrappers.costs import CostKey, cost_key_for
from safe_acrobot.wrappers.steps import StepChecker

OnStep = Callable[[np.ndarray, np.ndarray, Step], bool]
"""Takes the actions as they were drawn, the same as the env got them, and the step. False stops training."""


class ConstrainedAgent(ConstrainedMixin, BaseAlgorithm):
    """An agent supplies `_setup_model`, which makes its policy and its learner, and `_iterate`."""

    learner: Any
    _action_spaces: tuple[type[spaces.Space], ...]
    _mid_rollout = False  # whether the envs are some steps past what the controller has seen

    def _init_agent(
        self,
        policy: Any,
        env: AnyEnv | str | None,
        cost_limits: CostLimits | None,
        cost_key: CostKey,
        policy_kwargs: dict[str, Any] | None,
        tensorboard_log: str | None,
        verbose: int,
        seed: int | None,
        device: Any = "cpu",
    ) -> None:
        BaseAlgorithm.__init__(
            self,
            policy,
            env,  # type: ignore[arg-type]  # `_wrap_env` takes vector envs too
            self.settings.model_dump()["learning_rate"],
            dict(policy_kwargs or {}),
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
            supported_action_spaces=self._action_spaces,
        )
        self.cost_limits = limits_for(self.env, cost_limits)
        self.cost_key = cost_key
        if env is not None:
            self.cost_key = cost_key_for(self.env, cost_key)
            self._setup_model()

    @staticmethod
    def _wrap_env(env: AnyEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        if isinstance(env, gym.vector.VectorEnv):
            env = VecEnvAdapter(env)
        space = env.observation_space
        for part in space.values() if isinstance(space, spaces.Dict) else [space]:
            if not isinstance(part, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
                raise ValueError(
                    f"SB3's networks cannot take the observation space {space}: wrap the env in "
                    "gymnasium.wrappers.FlattenObservation"
                )
        return BaseAlgorithm._wrap_env(env, verbose, monitor_wrapper)

    def _trained_model(self) -> BaseAlgorithm:
        return self

    def _start_setup(self) -> np.random.Generator:
        """Check the spaces, and seed the env. Returns the learner's generator."""
        if np.any(getattr(self.action_space, "start", 0)):
            raise ValueError(
                f"SB3 numbers actions from 0, but {self.action_space} does not: shift them in a wrapper"
            )
        if isinstance(self.observation_space, spaces.Discrete | spaces.MultiDiscrete) and np.any(
            self.observation_space.start
        ):
            raise ValueError(
                f"SB3 numbers discrete observations from 0, but {self.observation_space} does not: "
                "shift them in a wrapper"
            )
        self._setup_lr_schedule()
        rng = np.random.default_rng(self.seed)
        # Env i is seeded with seed + i, so runs with neighbouring seeds would share their starts.
        self.set_random_seed(None if self.seed is None else int(rng.integers(2**31)))
        return rng

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train. The multipliers and the output policy persist across calls.

        :param total_timesteps: The steps to take, summed over the envs. The schedules are planned for this many.
        :param callback: SB3 callbacks.
        :param log_interval: The rounds between writes of the log, or None for none.
        :param tb_log_name: The run's name in TensorBoard. By default, the class's.
        :param reset_num_timesteps: Whether the count of steps, and so the schedules, start again.
        :param progress_bar: Whether to show SB3's progress bar.
        :return: The agent.
        """
        if self.env is None:
            raise ValueError("this model has no env to learn from: pass env= to load, or call set_env")
        if self._mid_rollout:  # a Ctrl-C left the envs some steps past what the controller has seen
            self._last_obs = None
            self._mid_rollout = False
        if self.controller is not None and (reset_num_timesteps or self._last_obs is None):
            self._restart_episodes()
        every_step = progress_bar or (callback is not None and getattr(callback, "every_step", True))
        steps = total_timesteps if math.isinf(total_timesteps) else int(total_timesteps)
        name = tb_log_name or type(self).__name__
        setup = partial(self._setup_learn, steps, callback, reset_num_timesteps, name, progress_bar)
        is_first_reset = self._last_obs is None and self.seed is not None
        total_timesteps, callback = first_reset(self.env, self.seed, setup) if is_first_reset else setup()
        env = self.env  # callbacks look for it among the locals
        if self.controller is None:
            self._check_serializable()
        callback.on_training_start(locals(), globals())
        self._has_controller = False

        # The matrices are too small for threads to help, and results then do not depend on the core count.
        with (
            threadpool_limits(1, "blas"),
            contextlib.closing(self._new_checker(env, self._new_reader(env))) as checker,
        ):
            cost_env = CostVecEnv(env, checker)
            self._prepare(cost_env)
            on_step = partial(self._on_step, checker, callback if every_step else None)
            while self.num_timesteps < total_timesteps:
                rounds = self._rounds()
                if not self._iterate(cost_env, callback, on_step):
                    break
                if log_interval and self._rounds() > rounds and self._rounds() % log_interval == 0:
                    self.dump_logs()

        self._keep_latest_if_stopped_early()
        callback.on_training_end()
        if self.controller is not None:
            self.controller.warn_of_missed_limits()
        return self

    def _restart_episodes(self) -> None:
        assert self.controller is not None
        self.controller.restart_episodes()

    def _prepare(self, cost_env: CostVecEnv) -> None:
        """Called once in each `learn`, before the first step."""

    def _iterate(self, cost_env: CostVecEnv, callback: BaseCallback, on_step: OnStep) -> bool:
        """Take some steps, and learn from them. Returns False if a callback stopped training."""
        raise NotImplementedError

    def _on_step(
        self,
        checker: StepChecker,
        callback: BaseCallback | None,
        actions: np.ndarray,
        clipped: np.ndarray,
        step: Step,
    ) -> bool:
        if not self._has_controller:
            self._init_controller(checker, step.observations)
            self._has_controller = True
        self.num_timesteps += self.n_envs
        if callback is None:
            return True
        callback.update_locals(step_locals(actions, clipped, step))
        return callback.on_step()

    def _take_in(
        self,
        rewards_and_costs: np.ndarray,
        own_rewards: np.ndarray,
        ends: np.ndarray,
        stepped: np.ndarray,
        counted: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Episodes]:
        """Show the controller some steps, as in its `observe`. Returns them with shaped costs, and its episodes."""
        assert self.controller is not None
        shaped = self.controller.cost_shaper.shape(rewards_and_costs, ends, stepped)
        measured = rewards_and_costs.copy()
        measured[..., 0] = own_rewards
        episodes = self.controller.observe(measured, ends, shaped, stepped, counted)
        self._note_episodes(episodes)
        return shaped, episodes

    def _end_rollout(self, callback: BaseCallback) -> None:
        self._update_current_progress_remaining(self.num_timesteps, compat.total_timesteps(self))  # type: ignore[arg-type]
        callback.on_rollout_end()

    def _note_episodes(self, episodes: Episodes) -> None:
        assert self.ep_info_buffer is not None
        self._episode_num += len(episodes)
        seconds = (time.time_ns() - self.start_time) / 1e9
        kept = slice(-self._stats_window_size, None)
        pairs = zip(episodes.returns[kept].tolist(), episodes.lengths[kept].tolist(), strict=True)
        self.ep_info_buffer.extend({"r": total, "l": int(length), "t": seconds} for total, length in pairs)

    def dump_logs(self) -> None:
        """Write the values that have been logged since the last call."""
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        if self.latest:
            self.logger.record("rollout/ep_rew_mean", self.latest["arcpo/return"])
            self.logger.record("rollout/ep_len_mean", self.latest["arcpo/episode_length"])
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def set_env(self, env: AnyEnv, force_reset: bool = True) -> None:
        """Train on another env from now on. It may have another number of copies.

        :param env: With the same spaces and costs.
        :param force_reset: Whether the next `learn` resets it.
        """
        self.n_envs = getattr(env, "num_envs", 1)
        super().set_env(env, force_reset)  # type: ignore[arg-type]

    def _resumable_env(self) -> Any:
        """The env, if it can save its own state and no wrapper has any."""
        env = self.env.env if isinstance(self.env, VecEnvAdapter) else None
        return env if hasattr(type(env), "state_dict") else None

    def state_dict(self) -> dict[str, Any]:
        """All that training has changed."""
        env = self._resumable_env() if self._last_obs is not None and not self._mid_rollout else None
        return {
            "policy": dict(self.policy.state_dict()),
            "learner": self.learner.state_dict(),
            "controller": self.controller and self.controller.state_dict(),
            "statistics": normalizer_state(self),
            **self._observation_state(),
            "counters": (self.num_timesteps, self._n_updates, self._episode_num),
            "env": env and {"state": env.state_dict(), "observations": self._last_obs},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The reverse of `state_dict`.

        :param state: Of any format.
        """
        state = migrations.agent_state(state)
        self.policy.load_state_dict(state["policy"])
        self.learner.load_state_dict(state["learner"])
        self.controller = state["controller"] and LagrangeController.restored(
            self.settings, state["controller"]
        )
        self.num_timesteps, self._n_updates, self._episode_num = map(int, state["counters"])
        load_normalizer_state(self, state["statistics"])
        self._load_observation_state(state)
        self._last_obs = None
        env = self._resumable_env()
        if (
            env is not None
            and state["env"]
            and len(arrays_in(state["env"]["observations"])[0]) == self.n_envs
        ):
            env.load_state_dict(state["env"]["state"])
            self._last_obs = state["env"]["observations"]
        else:
            reseed_env(self)

    def _own_arguments(self) -> dict[str, Any]:
        """Those of the constructor that only this agent has."""
        return {}

    def save(self, path: PathLike) -> None:  # type: ignore[override]
        """Write the model, its multipliers and its output policy, with no pickles.

        :param path: The file. With no suffix, it gets `.safetensors`.
        """
        names = "cost_limits", "cost_key", "policy_kwargs", "seed", "verbose", "tensorboard_log"
        arguments = {name: getattr(self, name) for name in names} | self.settings.model_dump()
        arguments |= self._own_arguments() | self._range_argument()
        arguments["cost_limits"] = stored_limits(self.cost_limits)
        arguments["tensorboard_log"] = self.tensorboard_log and str(self.tensorboard_log)
        shape = {"policy": self.policy_class, "spaces": [self.observation_space, self.action_space]}
        state = {"arguments": describe(arguments), "shape": describe(shape), "state": self.state_dict()}
        save_state(with_suffix(path), "model", state)

    @classmethod
    def load(  # type: ignore[override]
        cls, path: PathLike, env: AnyEnv | None = None, trusted: Sequence[type] = (), **changes: Any
    ) -> Self:
        """Read what `save` wrote.

        :param path: The file.
        :param env: The env to continue training on, if any.
        :param trusted: Your own classes that the network needs, as in `load_policy`.
        :param changes: Arguments of the constructor, in place of the saved ones.
        :return: The agent.
        """
        path = with_suffix(path)
        saved = load_state(path, "model")
        with reading(path):
            arguments = migrations.settings(rebuild(saved["arguments"], trusted))
            shape = rebuild(saved["shape"], trusted)
        if not issubclass(shape["policy"], tuple(cls.policy_aliases.values())):
            raise ValueError(f"{path} holds another kind of agent than {cls.__name__}")
        build: Any = cls
        model = build(shape["policy"], env, **(arguments | changes))
        if env is None:
            model.observation_space, model.action_space = shape["spaces"]
            model._setup_model()
        elif [model.observation_space, model.action_space] != shape["spaces"]:
            raise ValueError(f"{path} was trained on the spaces {shape['spaces']}, which are not this env's")
        with reading(path):
            model.load_state_dict(saved["state"])
        return model
