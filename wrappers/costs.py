"""Reading costs out of `info`, in any of the forms that users give them."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safe_acrobot.wrappers.gymnasium_vector import base_vector_env
from safe_acrobot.wrappers.layout import CostError, CostLayout, PerCost
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.meter import NOTE, Note

CostKey = str | Sequence[str]
RESET_STEP = "reset_step"  # in `info`: the env spent this step on a reset, so it is part of no episode


class CostReader:
    """Turns `info` into a vector of costs. The first `info` fixes their number, names and order.

    :param key: One key of `info` or several. Under each is a number, a sequence, an array or a dict of names.
    :param names: The env's `cost_names`. They label a plain vector, and give the order of named costs.
    :param limit_names: The keys of a dict of limits. They do the same if nothing else does.
    :param recorded: The layout of these costs in training, whose names come before `limit_names`.
    :param keep_order: Whether to return the costs in the recorded order, as resumed training needs.
    """

    def __init__(
        self,
        key: CostKey = "cost",
        names: Sequence[str] | None = None,
        limit_names: Sequence[str] = (),
        recorded: CostLayout | None = None,
        keep_order: bool = False,
    ) -> None:
        self.keys = (key,) if isinstance(key, str) else tuple(key)
        if not self.keys or not all(isinstance(k, str) for k in self.keys):
            raise CostError(f"cost_key must be a key of info or a list of keys, not {key!r}")
        self.label = " and ".join(f'info["{k}"]' for k in self.keys)
        self._env_names = () if names is None else tuple(map(str, names))
        self._limit_names = tuple(map(str, limit_names))
        self._recorded = recorded
        self._keep_order = keep_order
        self.layout = CostLayout()
        self.names = self.layout.names
        self._fields: dict[str, list[Any] | None] = {}
        self._order: np.ndarray | None = None
        self._plain = False
        self.is_envs_own = True  # whether these are the costs that the env's attributes describe
        self.bools: list[bool] = []  # for each cost: whether it has been a bool at every step
        self.types_may_change = False  # between batches, since `gymnasium_vector.step` built them
        self._kinds: dict[tuple[str, ...], str] = {}

    def _value(self, info: Mapping[str, Any], key: str, env: int) -> Any:
        if key not in info:
            present = ", ".join(repr(k) for k in info if not str(k).startswith("_")) or "nothing"
            raise CostError(
                f'env {env}: expected a cost in info["{key}"] at every step, but info has {present}. '
                "Name the key with cost_key, or add a cost with AddCost or CostToInfo."
            )
        return info[key]

    def _learn(self, info: Mapping[str, Any], env: int) -> None:
        names: list[str] = []
        sources: list[str] = []
        for key in self.keys:
            value = self._value(info, key, env)
            self._fields[key] = list(value) if isinstance(value, Mapping) else None
            if isinstance(value, Mapping):
                names += map(str, value)
                sources += [f"{key}.{field}" for field in value]
            else:
                size = len(self._numbers(value, key, env))
                names += [key] if size == 1 else [f"{key}_{i}" for i in range(size)]
                sources += [f"{key}[{i}]" for i in range(size)]
        if not names or len(set(names)) < len(names):
            raise CostError(f"env {env}: {self.label} must hold costs with distinct names, found {names}")
        self._plain = len(self.keys) == 1 and self._fields[self.keys[0]] is None
        self.is_envs_own = self.keys == ("cost",) or "cost" not in info
        if self._plain and not self.is_envs_own:
            self._env_names = ()
        self.bools = [True] * len(names)
        self._name_and_order(tuple(names), sources)

    def _name_and_order(self, names: tuple[str, ...], sources: list[str]) -> None:
        """From the costs as `info` has them to their names, and the order in which they are returned."""
        recorded = self._recorded
        named = not self._plain
        if self._plain:
            labels = [
                self._env_names,
                recorded.names if recorded and recorded.named else (),
                self._limit_names,
            ]
            if len(names) == 1:  # one cost cannot be taken for another, so it may get a new name
                labels = [self._env_names, self._limit_names, labels[1]]
            if label := next((each for each in labels if len(each) == len(names)), None):
                names = label
                named = True

        def first_ordering(*orders: tuple[str, ...]) -> tuple[str, ...]:
            return next((order for order in orders if sorted(order) == sorted(names)), names)

        source_of = dict(zip(names, sources, strict=True))
        if recorded and sorted(recorded.names) == sorted(names):
            source_of |= dict(zip(recorded.names, recorded.sources, strict=False))
        env_order = first_ordering(self._env_names, recorded.env_order if recorded else ())
        kept_order = recorded.names if recorded and self._keep_order else ()
        self.names = first_ordering(
            kept_order, self._env_names, () if self._plain else self._limit_names, env_order
        )
        self.layout = CostLayout(self.names, tuple(source_of[name] for name in self.names), named, env_order)
        if self.names != names:
            self._order = np.array([names.index(name) for name in self.names])

    @staticmethod
    def _numbers(value: object, key: str, env: int) -> np.ndarray:
        try:
            array = np.asarray(value)
            if array.dtype.kind in "biuf":
                return array.astype(float).ravel()
        except ValueError:
            pass
        raise CostError(f'env {env}: info["{key}"] must hold numbers, found {reprlib.repr(value)}')

    def _part(self, value: Any, key: str, env: int) -> np.ndarray:
        if (fields := self._fields[key]) is not None:
            if not isinstance(value, Mapping) or value.keys() != set(fields):
                raise CostError(
                    f'env {env}: expected info["{key}"] to name {fields}, found {reprlib.repr(value)}'
                )
            value = [value[field] for field in fields]
        return self._numbers(value, key, env)

    def read(self, info: Mapping[str, Any], env: int = 0) -> np.ndarray:
        """The costs of one step of one env, shape (K,). If it took several steps of their source, the sums."""
        note = info.get(NOTE)
        if note is not None and note.fault:
            raise CostError(f"env {env}: {note.fault}")
        if not self.names:
            self._learn(info, env)
        parts = [self._part(self._value(info, key, env), key, env) for key in self.keys]
        costs = parts[0] if self._plain else np.concatenate(parts)
        if len(costs) != len(self.names):
            raise CostError(f"env {env}: expected {self.layout} in {self.label}, found {len(costs)}")
        if self._order is not None:
            costs = costs[self._order]
        if True in self.bools:
            self._note_types(info, note)
        if note is not None and note.costs:
            costs = np.array([values.sum() for values in self.read_source_steps(info, env)])
        if not math.isfinite(sum(costs.tolist())):
            raise CostError(f"env {env}: expected finite costs in {self.label}, found {costs.tolist()}")
        return costs

    def _note_types(self, info: Mapping[str, Any], note: Note | None) -> None:
        if self._plain and note is None and isinstance(info[self.keys[0]], bool | np.bool_):
            return  # the usual case, which must be quick
        bools = []
        for key, fields in self._fields.items():
            values = [info[key], *(note.costs.get(key, ()) if note else ())]
            rows = [
                np.ravel(np.array([value[name] for name in fields] if fields else value, object))
                for value in values
            ]
            bools += [
                all(np.asarray(each).dtype == bool for each in column) for column in zip(*rows, strict=False)
            ]
        ordered = bools if self._order is None else [bools[index] for index in self._order]
        self.bools = [was and now for was, now in zip(self.bools, ordered, strict=True)]

    def read_source_steps(self, info: Mapping[str, Any], env: int) -> list[np.ndarray]:
        """For an `info` with a note: each cost's values at the steps of its source."""
        note: Note = info[NOTE]
        columns: list[np.ndarray] = []
        for key in self.keys:
            shown = self._part(info[key], key, env)
            if key in note.costs and not np.allclose(
                shown, self._part(note.shown[key], key, env), rtol=1e-5, atol=0, equal_nan=True
            ):
                raise CostError(
                    f'env {env}: a vector wrapper changes info["{key}"] outside a wrapper that skips frames, so it '
                    "misses some steps. Change the cost inside that wrapper, or make that wrapper sum it."
                )
            rows = [self._part(value, key, env) for value in note.costs.get(key, ())] or [shown]
            if any(len(row) != len(shown) for row in rows):
                raise CostError(f'env {env}: info["{key}"] changes its size between steps')
            columns += list(np.transpose(rows))
        return columns if self._order is None else [columns[index] for index in self._order]

    def read_each(self, infos: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """The costs in an SB3 VecEnv's infos, shape (N, K)."""
        return np.array(
            [
                np.zeros(len(self.names)) if RESET_STEP in info else self.read(info, env)
                for env, info in enumerate(infos)
            ]
        )

    def read_batch(self, infos: Mapping[str, Any], stepped: np.ndarray) -> np.ndarray:
        """The costs in a Gymnasium vector env's infos, shape (N, K); 0 where `stepped` is false."""
        if "final_info" in infos:
            dones = infos["_final_info"]
            last = self._read_rows(infos["final_info"], stepped & dones)
            others = self._read_rows(infos, stepped & ~dones)
            return others if not last.size else last if not others.size else last + others
        return self._read_rows(infos, stepped)

    def _read_rows(self, infos: Mapping[str, Any], rows: np.ndarray) -> np.ndarray:
        if not self.types_may_change:
            for key in self.keys:
                self._check_kind((key,), infos.get(key))
        if not self.names and rows.any():
            self.read(info_of(infos, first := int(rows.argmax())), first)
        if self._plain and NOTE not in infos:
            batch: Any = infos.get(self.keys[0])
            present = infos.get("_" + self.keys[0], rows)
            whole = isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf"
            # Comparing bytes is several times quicker than any NumPy reduction on a short mask.
            if whole and present.tobytes() == rows.tobytes():
                costs = np.array(batch, dtype=float).reshape(len(rows), -1)
                if costs.shape[1] == len(self.names) and math.isfinite(np.add.reduce(costs, None)):
                    if True in self.bools and batch.dtype != bool:
                        self.bools = [False] * len(self.bools)
                    if b"\0" in rows.tobytes():
                        costs[~rows] = 0
                    return costs if self._order is None else costs[:, self._order]
        read = {env: self.read(info_of(infos, env), env) for env in np.flatnonzero(rows).tolist()}
        costs = np.zeros((len(rows), len(self.names)))
        for env, row in read.items():
            costs[env] = row
        return costs

    def _check_kind(self, place: tuple[str, ...], batch: Any) -> None:
        if isinstance(batch, dict):
            for field, part in batch.items():
                self._check_kind((*place, field), part)
        elif isinstance(batch, np.ndarray) and (kind := batch.dtype.kind) != self._kinds.setdefault(
            place, kind
        ):
            raise CostError(
                f"{self.label} changes type between steps. Gymnasium casts a batch to the type of its first "
                "env's value, which can turn 0.5 into 0: make the env return a float every time."
            )

    def arrange(self, values: PerCost, what: str) -> np.ndarray:
        """Limits in the order of the costs."""
        return self.layout.arrange(values, what, self.label, by_env=self._keep_order)


def info_of(infos: Mapping[str, Any], env: int) -> dict[str, Any]:
    """One env's `info` out of a Gymnasium vector env's batched infos."""
    info = {}
    for key, value in infos.items():
        if isinstance(key, str) and key.startswith("_") and key[1:] in infos:
            continue
        mask = infos.get(f"_{key}")
        if mask is None or mask[env]:
            info[key] = info_of(value, env) if isinstance(value, Mapping) else value[env]
    return info


def noted_infos(infos: Sequence[Mapping[str, Any]] | Mapping[str, Any]) -> dict[int, Mapping[str, Any]]:
    """The `info` of each env whose step has a note, from SB3's list or a Gymnasium vector env's dict."""
    if not isinstance(infos, Mapping):
        return {env: info for env, info in enumerate(infos) if NOTE in info}
    return {
        env: info_of(part, env)
        for part in (infos, infos.get("final_info", {}))
        if NOTE in part
        for env in np.flatnonzero(part[f"_{NOTE}"]).tolist()
    }


def cost_key_for(env: Any, cost_key: CostKey = "cost") -> CostKey:
    """The key to read costs from. The default gives way to that of a Lagrangian wrapper on the env."""
    if cost_key == "cost" and env_attribute(env, "shapes_rewards"):
        return env_attribute(env, "cost_key")
    return cost_key


def cost_reader(
    env: Any, key: CostKey, limits: Any = None, recorded: CostLayout | None = None, keep_order: bool = False
) -> CostReader:
    """A reader that names costs as the env does, or else as training did, or else as a dict of limits does."""
    limit_names = list(limits) if isinstance(limits, Mapping) else ()
    reader = CostReader(
        key, env_attribute(env, "cost_names"), limit_names, recorded, keep_order and bool(recorded)
    )
    reader.types_may_change = base_vector_env(env) is not None
    return reader
