"""All that training changes in an SB3 model, as plain data: what `model.save` pickles or leaves out."""

import contextlib
import random
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.running_mean_std import RunningMeanStd

from safe_acrobot import compat

COST_ARRAYS = "costs", "own_costs", "unshaped_rewards"  # which `ShapedReplay` adds to a replay buffer


def random_state() -> dict[str, Any]:
    """Of the global generators, which SB3 draws from."""
    state = {"python": random.getstate(), "numpy": np.random.get_state(), "torch": torch.get_rng_state()}
    return state | {"cuda": torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []}


def set_random_state(state: dict[str, Any]) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["torch"])
    if state.get("cuda"):
        torch.cuda.set_rng_state_all(state["cuda"][: torch.cuda.device_count()])


@contextlib.contextmanager
def kept_generators(seed: int | None = None) -> Iterator[None]:
    """Put the global generators back after the block. With a `seed`, it starts from that.

    SB3's `set_random_seed` would also seed devices whose state is not kept, or that are not in use yet.
    """
    before = random_state()
    if seed is not None:
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        if before["cuda"]:
            torch.cuda.manual_seed_all(seed)
    try:
        yield
    finally:
        set_random_state(before)


def _statistics(model: BaseAlgorithm) -> dict[str, RunningMeanStd]:
    normalizer = model.get_vec_normalize_env()
    if normalizer is None:
        return {}
    seen = vars(normalizer).get("obs_rms", {})
    named = seen if isinstance(seen, dict) else {"": seen}
    return {"returns": normalizer.ret_rms, **{f"observations/{key}": rms for key, rms in named.items()}}


def normalizer_state(model: BaseAlgorithm) -> dict[str, Any]:
    """VecNormalize's statistics, if the model's env has any."""
    return {name: vars(rms) for name, rms in _statistics(model).items()}


def load_normalizer_state(model: BaseAlgorithm, state: dict[str, Any]) -> None:
    for name, rms in _statistics(model).items():
        if name in state:
            rms.mean = state[name]["mean"]
            rms.var = state[name]["var"]
            rms.count = state[name]["count"]


def _variables(model: BaseAlgorithm) -> dict[str, torch.Tensor]:
    return {name: getattr(model, name) for name in compat.saved_tensor_names(model)}


def _replay_state(buffer: ReplayBuffer) -> dict[str, Any]:
    """The rows in use."""
    arrays = {}
    for name, value in vars(buffer).items():
        for key, array in value.items() if isinstance(value, dict) else [(None, value)]:
            if isinstance(array, np.ndarray):
                arrays[name, key] = array[: buffer.size() + 1]
    return {"arrays": arrays, "pos": buffer.pos, "full": buffer.full}


def _load_replay(buffer: ReplayBuffer, state: dict[str, Any]) -> None:
    for (name, key), rows in state["arrays"].items():
        if name in COST_ARRAYS:
            setattr(buffer, name, np.zeros((buffer.buffer_size, *rows.shape[1:]), rows.dtype))
        array = getattr(buffer, name)
        (array if key is None else array[key])[: len(rows)] = rows
    buffer.pos = int(state["pos"])
    buffer.full = bool(state["full"])
    if buffer.size() and buffer.handle_timeout_termination:
        # The episodes in progress are lost. Marked as timed out, n-step returns do not run on past them.
        buffer.timeouts[buffer.pos - 1] += 1 - buffer.dones[buffer.pos - 1]
        buffer.dones[buffer.pos - 1] = 1


def model_state(model: BaseAlgorithm) -> dict[str, Any]:
    """Take it between rollouts."""
    buffer = getattr(model, "replay_buffer", None)
    return {
        "parameters": model.get_parameters(),
        "variables": _variables(model),
        "counters": {name: getattr(model, name) for name in compat.MODEL_COUNTERS if hasattr(model, name)},
        "recent": [{key: info[key] for key in "rlt"} for info in model.ep_info_buffer or ()],
        "statistics": normalizer_state(model),
        "replay": None if buffer is None else _replay_state(buffer),
        "random": random_state(),
        "action_random": model.action_space.np_random.bit_generator.state,
    }


def load_model_state(model: Any, state: dict[str, Any]) -> None:
    """Into a model built with the same arguments."""
    model.set_parameters(state["parameters"], device=model.device)
    for name, variable in _variables(model).items():
        variable.data.copy_(state["variables"][name])
    vars(model).update(
        {name: state["counters"][name] for name in compat.MODEL_COUNTERS if name in state["counters"]}
    )
    model.ep_info_buffer = deque(state["recent"], compat.stats_window_size(model))
    model.ep_success_buffer = deque(maxlen=compat.stats_window_size(model))
    load_normalizer_state(model, state["statistics"])
    if state["replay"] is not None:
        _load_replay(model.replay_buffer, state["replay"])
    set_random_state(state["random"])
    model.action_space.np_random.bit_generator.state = state["action_random"]
    reseed_env(model)


def reseed_env(model: BaseAlgorithm) -> None:
    """So that a resumed run does not replay the starts that it began with."""
    if model.env is not None and model.seed is not None and model.num_timesteps:
        model.env.seed(int(np.random.default_rng([model.seed, model.num_timesteps]).integers(2**31)))
