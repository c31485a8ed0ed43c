"""How `ARCPO` is saved and loaded."""

from collections.abc import Sequence
from typing import Any, Self

from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.arcpo.learner import Learner
from safe_acrobot.agents.constrained import ConstrainedMixin
from safe_acrobot.agents.controller import LagrangeController
from safe_acrobot.agents.limits import stored_limits
from safe_acrobot.agents.storage import PathLike, load_state, migrations, reading, save_state, with_suffix
from safe_acrobot.agents.storage.checkpoints import load_normalizer_state, normalizer_state, reseed_env
from safe_acrobot.agents.storage.describe import describe, rebuild
from safe_acrobot.wrappers.adapter import AnyEnv, VecEnvAdapter


class SavingMixin(ConstrainedMixin, BaseAlgorithm):
    """Replaces SB3's `save` and `load`, which use pickles, with ones from which training resumes exactly."""

    learner: Learner
    _mid_rollout = False  # whether the envs are some steps past what the controller has seen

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
        if env is not None and state["env"] and len(state["env"]["observations"]) == self.n_envs:
            env.load_state_dict(state["env"]["state"])
            self._last_obs = state["env"]["observations"]
        else:
            reseed_env(self)

    def save(self, path: PathLike) -> None:  # type: ignore[override]
        """Write the model, its multipliers and its output policy, with no pickles.

        :param path: The file. With no suffix, it gets `.safetensors`.
        """
        names = "cost_limits", "cost_key", "policy_kwargs", "seed", "verbose", "tensorboard_log"
        arguments = {name: getattr(self, name) for name in names} | self.settings.model_dump()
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
        model = cls(shape["policy"], env, **(arguments | changes))  # type: ignore[arg-type]
        if env is None:
            model.observation_space, model.action_space = shape["spaces"]
            model._setup_model()
        elif [model.observation_space, model.action_space] != shape["spaces"]:
            raise ValueError(f"{path} was trained on the spaces {shape['spaces']}, which are not this env's")
        with reading(path):
            model.load_state_dict(saved["state"])
        return model
