"""What one env did beneath its wrappers: every step's cost, its own reward, and where its episodes end.

A meter runs in the env's own process. It never raises, since that would kill a worker. What it finds goes into a
`Note` in `info`, and an ordinary step gets none.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_acrobot.wrappers.cost_log import CostLog, as_plain
from safe_acrobot.wrappers.lookup import wrapper_stack
from safe_acrobot.wrappers.taps import MONITORS, Handler, Tap, is_library_class, is_plain, own_reward_depth

NOTE = "safe_acrobot"  # the key of `info`
ATTRIBUTE = "safe_acrobot_meter"


@dataclass
class Note:
    """How a step differs from what the outermost wrapper returned."""

    costs: dict[str, list[Any]] = field(default_factory=dict)  # by key: those of each of the source's steps
    shown: dict[str, Any] = field(default_factory=dict)  # what `info` had under those keys
    reward: float | None = None
    steps: int = 1  # that the innermost env took
    changed: bool = False  # whether a wrapper has been seen to change a cost
    goes_on: bool = False  # it signalled done, but the episode is not over
    counts: bool = True  # false in an episode whose start was not seen
    fault: str | None = None


class Use(NamedTuple):
    """What one user of a meter needs."""

    keys: tuple[str, ...]
    episodes: bool = False  # whether it needs their ends and returns too
    is_test: bool = False


class Meter:
    """Taps the layers of one env, for all of its `uses` at once."""

    def __init__(self, env: gym.Env, uses: dict[str, Use]) -> None:
        self.uses = uses
        self._keys = tuple({key: None for use in uses.values() for key in use.keys})
        self._is_test = any(use.is_test for use in uses.values())
        self.seeds: np.random.Generator | None = None  # if set, each episode gets a new seed from it
        self._steps = 0  # of the innermost env, that have not been reported
        self._taps: list[Tap] = []
        self._logs: list[CostLog] = []
        self._reward: float | None = None  # the env's own since the last step, if it may differ
        self._monitor: gym.Env | None = None  # set if a wrapper outside it may hide a reset
        self._base: gym.Env | None = None  # the same
        self._ended = set[int]()  # the ids of those two, if their episode ended in this step
        self._restarted: dict[
            int, tuple[list[int], float | None]
        ] = {}  # and the logs' state as they were reset
        self._next_start: Any = None
        self._counts = True

        layers = list(wrapper_stack(env))
        unknown = [depth for depth, layer in enumerate(layers[:-1]) if not is_plain(layer)]
        self._suspects = ", ".join(type(layers[depth]).__name__ for depth in unknown)
        if unknown:
            self._tap_costs(layers, unknown)
            if any(use.episodes for use in uses.values()):
                self._tap_episodes(layers, unknown[0])
        self._taps += [Tap(env, "step", self._step), Tap(env, "reset", self._reset)]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of the env has no meter

    def remove(self) -> None:
        for tap in self._taps:
            tap.remove()

    def take_steps(self) -> int:
        """How many steps the innermost env has taken since this was last asked, if wrappers may hide some."""
        steps = self._steps
        self._steps = 0
        return steps

    def _tap_costs(self, layers: list[gym.Env], unknown: list[int]) -> None:
        sources = [
            depth for depth, layer in enumerate(layers) if is_library_class(layer, ("AddCost", "CostToInfo"))
        ]
        self._logs = [
            CostLog(key, sources[0] if sources and key == "cost" else len(layers)) for key in self._keys
        ]
        for depth in {*unknown, *sources[:1], len(layers) - 1}:
            self._taps.append(
                Tap(layers[depth], "step", partial(self._log_costs, depth, type(layers[depth]).__name__))
            )

    def _tap_episodes(self, layers: list[gym.Env], first_unknown: int) -> None:
        if (depth := own_reward_depth(layers)) > first_unknown:
            self._reward = 0.0
            self._taps.append(Tap(layers[depth], "step", self._log_reward))
        monitors = [layer for layer in layers[first_unknown:] if is_library_class(layer, MONITORS)]
        self._monitor = monitors[-1] if monitors else None
        self._base = layers[0].unwrapped
        for layer in filter(None, [self._monitor, self._base]):
            self._taps.append(Tap(layer, "step", partial(self._log_end, id(layer))))
            self._taps.append(Tap(layer, "reset", partial(self._log_start, id(layer))))

    def _log_costs(self, depth: int, name: str, step: Handler, *args: Any, **kwargs: Any) -> Any:
        starts = self._lengths()
        result = step(*args, **kwargs)
        if isinstance(result, tuple) and isinstance(result[-1], dict):
            for log, start in zip(self._logs, starts, strict=True):
                log.note_step(depth, name, start, result[-1])
        return result

    def _log_reward(self, step: Handler, *args: Any, **kwargs: Any) -> Any:
        result = step(*args, **kwargs)
        self._reward = (self._reward or 0.0) + float(result[1])
        return result

    def _log_end(self, layer: int, step: Handler, *args: Any, **kwargs: Any) -> Any:
        result = step(*args, **kwargs)
        self._steps += int(layer == id(self._base))
        if result[-2] or (len(result) > 4 and result[-3]):
            self._ended.add(layer)
        return result

    def _log_start(self, layer: int, reset: Handler, *args: Any, **kwargs: Any) -> Any:
        self._restarted[layer] = self._lengths(), self._reward
        return reset(*args, **kwargs)

    def _lengths(self) -> list[int]:
        return [len(log.costs) for log in self._logs]

    def _restart(self, reset: Handler, **kwargs: Any) -> tuple[Any, tuple[list[int], float | None] | None]:
        """Return what `reset` does, and the logs' state when a new episode began, if one did."""
        if self.seeds is not None and kwargs.get("seed") is None:
            kwargs["seed"] = int(self.seeds.integers(2**31))
        before = self._lengths(), self._reward
        self._restarted.clear()
        result = reset(**kwargs)
        for log, start in zip(self._logs, before[0], strict=True):
            log.note_reset(start)
        if self._monitor is not None:
            return result, self._restarted.get(id(self._monitor))
        return result, self._restarted.get(id(self._base), before)

    def _take(self, until: tuple[list[int], float | None] | None) -> tuple[list[list[Any]], float | None]:
        """The costs and the reward up to that state of the logs, or all. The rest are of the next episode."""
        counts, reward = until or (self._lengths(), self._reward)
        if self._reward is not None and reward is not None:
            self._reward -= reward
        return [log.take(count) for log, count in zip(self._logs, counts, strict=True)], reward

    def _reset(self, reset: Handler, *, seed: int | None = None, **kwargs: Any) -> Any:
        made_already = self._next_start
        self._next_start = None
        if made_already is not None and seed is None and not any(kwargs.values()):
            return made_already
        result, start = self._restart(reset, seed=seed, **kwargs)
        self._take(start)
        self._counts = start is not None
        return result

    def _step(self, step: Handler, *args: Any, **kwargs: Any) -> Any:
        self._ended.clear()
        result = step(*args, **kwargs)
        if len(result) != 5:
            return result  # whoever called will say what is wrong
        observation, reward, terminated, truncated, info = result
        if terminated or truncated:  # a reset comes before anything reads these, and may write over them
            observation = copy.deepcopy(observation)
            info = {**info, **{key: copy.deepcopy(info[key]) for key in self._keys if key in info}}
        if self._suspects:
            info = {key: value for key, value in info.items() if key != NOTE}
            if (note := self._note(reward, terminated, truncated, info)) != Note():
                info[NOTE] = note
        return observation, reward, terminated, truncated, info

    def _note(self, reward: float, terminated: bool, truncated: bool, info: dict[str, Any]) -> Note:
        note = Note(counts=self._counts)
        start = None
        cuts_monitor = self._monitor is not None and id(self._monitor) not in self._ended
        cuts_base = (
            self._is_test and terminated and self._base is not None and id(self._base) not in self._ended
        )
        if (terminated or truncated) and (cuts_monitor or cuts_base):
            # Only the reset shows whether the episode is over, so it is made now, and its result is kept.
            self._next_start, start = self._restart(self._taps[-1].original)
            note.goes_on = start is None
            self._counts |= not note.goes_on
            if cuts_base and not note.goes_on and id(self._base) not in self._restarted:
                note.fault = (
                    f"a wrapper ({self._suspects}) ends episodes but does not reset the env, as for a lost life, so "
                    "they are neither whole nor independent. Put SB3's Monitor inside it, or test without it."
                )
        costs, own_reward = self._take(start)
        note.steps = 1 if self._base is None else self.take_steps()
        if own_reward is not None and own_reward != reward:
            note.reward = own_reward
        for log, steps in zip(self._logs, costs, strict=True):
            note.fault = note.fault or log.fault
            note.changed |= self._is_test and log.changed_by is not None
            if steps:
                info.setdefault(log.key, steps[-1])
            if len(steps) > 1:
                note.costs[log.key] = steps
                note.shown[log.key] = as_plain(info[log.key])
        return note


def set_use(env: gym.Env, user: str, use: Use | None) -> int:
    """Start or end one use of the env's meter. With none left, the env is as it was. Returns any unreported steps."""
    meter: Meter | None = vars(env).pop(ATTRIBUTE, None)
    uses = {name: each for name, each in (meter.uses if meter else {}).items() if name != user}
    if meter is not None:
        meter.remove()
    if use is not None:
        uses[user] = use
    if uses:
        setattr(env, ATTRIBUTE, Meter(env, uses))
    return meter.take_steps() if meter else 0


def metered_keys(env: Any, keys: Sequence[str]) -> tuple[str, ...]:
    """Those of `keys` that come from the single envs. `VectorAddCost` replaces their cost."""
    replaced = any(is_library_class(layer, ("VectorAddCost",)) for layer in wrapper_stack(env))
    return tuple(key for key in keys if not (replaced and key == "cost"))
