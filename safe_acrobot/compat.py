"""Every use of a private detail of Stable-Baselines3, sb3-contrib, Gymnasium or torch.

If a new release of one of them breaks this package, look here first: tests/test_compat.py has a test of each
detail. The only other private names in use are those that a subclass inherits, which `INHERITED` lists. This
module imports neither torch nor SB3, so that the envs can use it.
"""

import contextlib
import inspect
import traceback
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import Env
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
    from stable_baselines3.common.policies import BasePolicy
    from stable_baselines3.common.vec_env import VecNormalize
    from torch.utils.tensorboard import FileWriter, SummaryWriter

# What this package's subclasses use or override of each SB3 base class, as SB3's own subclasses do.
INHERITED = {
    "BaseAlgorithm": (
        "_episode_num",
        "_last_obs",
        "_n_updates",
        "_num_timesteps_at_start",
        "_setup_learn",
        "_setup_lr_schedule",
        "_setup_model",
        "_stats_window_size",
        "_update_current_progress_remaining",
        "_wrap_env",
    ),
    "BaseCallback": (
        "_on_rollout_end",
        "_on_rollout_start",
        "_on_step",
        "_on_training_end",
        "_on_training_start",
    ),
    "EventCallback": ("_init_callback", "_on_event"),
    "ActorCriticPolicy": ("_build_mlp_extractor", "_get_constructor_parameters", "_predict"),
    "VecEnv": ("_get_indices", "_options", "_reset_options", "_reset_seeds", "_seeds"),
}

# The attributes in which SB3's algorithms count their progress. Each algorithm has some of them.
MODEL_COUNTERS = "num_timesteps", "_n_updates", "_episode_num", "_n_calls", "exploration_rate"
# The methods of a policy between its layers and its action. A class that overrides none acts as SB3's do.
ACTING_METHODS = "_predict", "get_distribution", "_get_action_dist_from_latent", "extract_features"
# The method in which an actor-critic makes the layers of both.
BUILDING_METHOD = "_build_mlp_extractor"
# The method of `HerReplayBuffer` that relabels some rows, and asks its `env` for their rewards.
RELABELLING_METHOD = "_get_virtual_samples"
# What `torch.compile` adds to the names of a module's tensors.
COMPILED_PREFIX = "_orig_mod."
# Where Gymnasium's `TimeLimit` keeps its limit.
TIME_LIMIT_ATTRIBUTE = "_max_episode_steps"


def total_timesteps(model: "BaseAlgorithm") -> float:
    """The step count at which the present call of `learn` will end."""
    return model._total_timesteps


def last_observations(model: "BaseAlgorithm") -> Any:
    """The observations that the model will act on next. SB3 makes a new object of them at each step and reset."""
    return model._last_obs


def last_episode_starts(model: "BaseAlgorithm") -> np.ndarray:
    """For an on-policy model: which envs are at the start of an episode."""
    return np.asarray(model._last_episode_starts, bool)


def stats_window_size(model: "BaseAlgorithm") -> int:
    """How many episodes the model's logged means are over."""
    return model._stats_window_size


def saved_tensor_names(model: "BaseAlgorithm") -> list[str]:
    """The model's tensors that are part of no module, such as SAC's `log_ent_coef`."""
    return model._get_torch_save_params()[1]


def noise_mean_and_std(
    noise: "NormalActionNoise | OrnsteinUhlenbeckActionNoise",
) -> tuple[np.ndarray, np.ndarray]:
    return np.array(noise._mu), np.array(noise._sigma)


def noise_theta_and_dt(noise: "OrnsteinUhlenbeckActionNoise") -> tuple[float, float]:
    return float(noise._theta), float(noise._dt)


def predict_tensor(policy: "BasePolicy", observations: Any, deterministic: bool, **others: Any) -> Any:
    """`predict` in tensors, which can be traced. The actions are neither clipped nor rescaled.

    A recurrent policy also takes `lstm_states` and `episode_starts`, and returns its next states too.
    """
    return policy._predict(observations, deterministic=deterministic, **others)


def is_recurrent(policy_class: type | None) -> bool:
    """Whether it is one of sb3-contrib's LSTM policies, without importing that package."""
    return hasattr(policy_class, "_process_sequence")


def uncompiled(module: Any) -> Any:
    """The module inside what `torch.compile` returned, or the module itself."""
    return getattr(module, "_orig_mod", module)


def file_writer(writer: "SummaryWriter") -> "FileWriter":
    """The object that takes a ready-made TensorBoard summary."""
    return writer._get_file_writer()


def update_reward_statistics(normalizer: "VecNormalize", rewards: np.ndarray) -> None:
    """What VecNormalize does with each step's rewards: add them to its returns, and those to its statistics."""
    normalizer._update_reward(rewards)


def time_limit(wrapper: TimeLimit) -> int:
    return getattr(wrapper, TIME_LIMIT_ATTRIBUTE)


def env_of_this_worker() -> Env:
    """In a worker of a SubprocVecEnv or an AsyncVectorEnv: its env, which its loop keeps in a local variable."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if isinstance(env := frame.f_locals.get("env"), Env):
            return env
    raise LookupError("this kind of worker keeps its env out of sight")


def robot_argument(robot: Any, name: str, default: Any = None) -> Any:
    """A constructor argument of one of Gymnasium's MuJoCo robots, or `default` if that robot has none such."""
    return getattr(robot, f"_{name}", default)


def _add_info_widened(
    env: SyncVectorEnv | AsyncVectorEnv, batch: dict[str, Any], info: dict[str, Any], index: int
) -> dict[str, Any]:
    for key, value in info.items():
        array = batch.get(key)
        if isinstance(array, np.ndarray) and array.dtype.kind in "biuf" and array.dtype != np.float64:
            is_numeric = isinstance(value, int | float | np.generic | np.ndarray)
            dtype = np.result_type(array.dtype, np.asarray(value).dtype) if is_numeric else object
            batch[key] = array.astype(dtype, copy=False)
    return type(env)._add_info(env, batch, info, index)


@contextlib.contextmanager
def widened_infos(env: Any) -> Iterator[None]:
    """While this is open, a Sync or Async vector env batches its infos without losing precision.

    Gymnasium casts each key to the type that its first env gave, so a cost of 0.5 becomes 0 after an integer 0.
    A wrapper on each single env would be plainer, but the user's vector env is already built, and an Async one
    keeps its envs in other processes. So `_add_info` is replaced for one step, and the env is left as it was.
    """
    if "_add_info" in vars(env):  # an outer wrapper has opened it already
        yield
        return
    env._add_info = partial(_add_info_widened, env)
    try:
        yield
    finally:
        del env._add_info
