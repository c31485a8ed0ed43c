"""What a batch of envs did beneath its vector wrappers, which `Meter` cannot see from inside one env."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_acrobot.wrappers.batches import copied
from safe_acrobot.wrappers.costs import CostReader, noted_infos
from safe_acrobot.wrappers.layout import CostError
from safe_acrobot.wrappers.lookup import wrapper_stack
from safe_acrobot.wrappers.taps import (
    LIBRARIES,
    RUNNING_NORMALIZERS,
    Handler,
    Tap,
    definer,
    is_library_class,
    own_reward_depth,
)

CHANGE_REWARDS = (*RUNNING_NORMALIZERS, "VectorRewardWrapper", "Penalty")


def _step_method(layer: Any) -> str:
    return "step" if isinstance(layer, gym.vector.VectorEnv) else "step_wait"


def _is_known(layer: Any) -> bool:
    """The libraries' vector wrappers all take one step for each of their own."""
    return all(
        definer(layer, name).__module__.startswith(LIBRARIES) for name in ("step", _step_method(layer))
    )


class VectorMeter:
    """A stack of the libraries' own wrappers that leaves rewards alone gets no taps, and costs no time.

    :param env: An SB3 VecEnv.
    :param reader: Of the costs.
    :param is_monitored: Whether the single envs say what their own reward is.
    :param notes_changes: Whether to find out if a wrapper changes costs, which takes a second reading of each.
    """

    def __init__(self, env: Any, reader: CostReader, is_monitored: bool, notes_changes: bool) -> None:
        self._notes_changes = notes_changes
        self._reader = reader
        self._rewards: Any = None
        self._steps: list[Any] = []  # the infos of the innermost layer's steps, in the present step
        layers = [layer for layer in wrapper_stack(env) if not isinstance(layer, gym.Env)]
        unknown = [layer for layer in layers[:-1] if not _is_known(layer)]
        self._suspects = ", ".join(type(layer).__name__ for layer in unknown)
        self.taps: list[Tap] = []
        if unknown:
            adding = [layer for layer in layers if is_library_class(layer, ("VectorAddCost",))]
            self._tap(adding[0] if adding and "cost" in reader.keys else layers[-1], self._log_infos)

        def changes_rewards(layer: Any) -> bool:
            return layer in unknown or is_library_class(layer, CHANGE_REWARDS)

        depth = len(layers) - 1 if is_monitored else own_reward_depth(layers)
        if any(map(changes_rewards, layers[:depth])):
            self._tap(next(filter(changes_rewards, layers[depth:-1]), layers[-1]), self._log_rewards)

    def _tap(self, layer: Any, handler: Handler) -> None:
        self.taps.append(Tap(layer, _step_method(layer), handler))

    def _log_rewards(self, step: Handler, *args: Any, **kwargs: Any) -> Any:
        result = step(*args, **kwargs)
        self._rewards = np.array(result[1], float) + (0 if self._rewards is None else self._rewards)
        return result

    def _log_infos(self, step: Handler, *args: Any, **kwargs: Any) -> Any:
        result = step(*args, **kwargs)
        infos = result[-1]
        self._steps.append(copied(infos) if isinstance(infos, dict) else [copied(info) for info in infos])
        return result

    def forget(self) -> None:
        """Drop the steps that were taken since the last call of `checked`."""
        self._rewards = None
        self._steps = []

    def checked(
        self, rewards: np.ndarray, costs: np.ndarray, has_notes: bool
    ) -> tuple[np.ndarray, int, bool]:
        """Raise if a wrapper lost some of the `costs` of the latest step.

        :return: The envs' own rewards, how many steps each took, and whether a wrapper changed the costs.
        """
        own_rewards = rewards if self._rewards is None else self._rewards
        steps = self._steps
        self.forget()
        if len(steps) == 1 and not has_notes and noted_infos(steps[0]):
            raise CostError(
                f"a vector wrapper ({self._suspects}) drops keys of info that the checks need: pass all on"
            )
        try:
            inner = self._sum_of(steps) if len(steps) > 1 or (steps and self._notes_changes) else None
        except CostError:  # beneath the wrapper they have another form
            inner = costs + np.inf
        is_changed = inner is not None and not np.allclose(inner, costs, rtol=1e-5, atol=0)
        if len(steps) > 1 and is_changed:
            raise CostError(
                f"a vector wrapper ({self._suspects}) takes {len(steps)} steps at a time and does not sum their "
                "costs. Skip frames in each single env instead."
            )
        return own_rewards, max(len(steps), 1), is_changed

    def _sum_of(self, steps: list[Any]) -> np.ndarray | None:
        """None if the costs are not in these infos, and so were added outside."""
        first = steps[0]
        if not isinstance(first, dict):
            has_costs = self._reader.keys[0] in first[0]
            return np.sum([self._reader.read_each(infos) for infos in steps], 0) if has_costs else None
        if self._reader.keys[0] not in {*first, *first.get("final_info", ())}:
            return None
        total = np.zeros(())
        for infos in steps:
            stepped = [
                part.get(f"_{self._reader.keys[0]}", False) for part in (infos, infos.get("final_info", {}))
            ]
            total = total + self._reader.read_batch(infos, np.logical_or(*stepped))
        return total
