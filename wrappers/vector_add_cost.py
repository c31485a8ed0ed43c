"""`AddCost` for a Gymnasium vector env."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from safe_acrobot.wrappers.gymnasium_vector import autoreset_mode, check_batched_infos
from safe_acrobot.wrappers.layout import CostError

CostFunction = Callable[[Any, Any, Any, dict[str, Any]], Any]


def _put(batch: Any, env: int, value: Any) -> None:
    if isinstance(batch, dict | tuple):
        for key in batch if isinstance(batch, dict) else range(len(batch)):
            _put(batch[key], env, value[key])
    else:
        batch[env] = value


def _with_rows(infos: Mapping[str, Any], final: Mapping[str, Any], rows: np.ndarray) -> dict[str, Any]:
    """Batched infos in which `rows` come from `final`."""
    result = dict(infos)
    for key, value in final.items():
        if key not in infos:
            result[key] = value
        elif isinstance(value, Mapping):
            result[key] = _with_rows(infos[key], value, rows)
        else:
            result[key] = np.where(rows.reshape(-1, *[1] * (value.ndim - 1)), value, infos[key])
    return result


def _entry(key: str, costs: Any, rows: np.ndarray) -> dict[str, Any]:
    """`costs` as Gymnasium batches them, for `rows` alone."""
    if isinstance(costs, Mapping):
        parts = [_entry(name, part, rows) for name, part in costs.items()]
        return {key: {name: value for part in parts for name, value in part.items()}, f"_{key}": rows}
    array = np.array(costs, dtype=bool if np.asarray(costs).dtype == bool else float)
    if array.shape[:1] != rows.shape:
        raise CostError(
            f"fn must return a cost for each of the {len(rows)} envs, found the shape {array.shape}"
        )
    array[~rows] = 0
    return {key: array, f"_{key}": rows}


class VectorAddCost(VectorWrapper):
    """`AddCost` for a Gymnasium vector env, with one call for the whole batch.

    In every autoreset mode, `fn` sees an episode's own last observation, and a reset costs nothing.

    :param env: The vector env.
    :param fn: `fn(obs, actions, next_obs, infos)` becomes `infos["cost"]`. It returns an array of shape (n_envs,)
        or (n_envs, n_costs), or a dict of names. It replaces any cost that the env had, as in `AddCost`.
    """

    cost_names: Any = None
    cost_limits: Any = None
    max_step_cost: Any = None

    def __init__(self, env: VectorEnv, fn: CostFunction) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of (obs, actions, next_obs, infos), not {fn!r}")
        super().__init__(env)
        self._fn = fn
        check_batched_infos(env)
        self._mode = autoreset_mode(env)
        self._observations: Any = None
        self._resetting = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._resetting[(options or {}).get("reset_mask", slice(None))] = False
        observations, infos = self.env.reset(seed=seed, options=options)
        self._observations = copy.deepcopy(observations)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        passed_on = copy.deepcopy(actions)  # some envs rescale them in place
        observations, rewards, terminated, truncated, infos = self.env.step(passed_on)
        before = self._observations
        self._observations = copy.deepcopy(observations)
        dones = terminated | truncated
        if self._mode == AutoresetMode.SAME_STEP and dones.any():
            after = copy.deepcopy(observations)
            final = infos.get("final_info", {})
            for env in np.flatnonzero(dones).tolist():
                _put(after, env, infos["final_obs"][env])
            costs = self._fn(before, actions, after, _with_rows(infos, final, dones))
            added = {"final_info": final | _entry("cost", costs, dones), "_final_info": dones}
            added |= _entry("cost", costs, ~dones)
        else:
            added = _entry("cost", self._fn(before, actions, observations, infos), ~self._resetting)
        self._resetting = dones & (self._mode == AutoresetMode.NEXT_STEP)
        return observations, rewards, terminated, truncated, infos | added
