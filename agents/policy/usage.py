"""Noticing that `predict` is called in a way that no test has covered."""

import warnings

import numpy as np

from safe_acrobot.agents.constraints.training_setup import Lengths
from safe_acrobot.agents.policy.snapshots.normalizers import GYMNASIUM_NORMALIZER_WARNING
from safe_acrobot.agents.report import LimitWarning

STATELESS_CALLS = 3  # in a row: one or two are someone trying it out
OVERRUN = 4  # times the longest episode on record: by then, its end has surely gone unreported


def inferred_starts(steps: np.ndarray, lengths: Lengths | None) -> np.ndarray:
    """Which envs start an episode, going by the `steps` since their last start, for a caller who does not say."""
    if lengths is None:
        return np.zeros(len(steps), bool)
    shortest, longest = lengths
    if shortest == longest:
        return steps >= longest
    if steps.max() > OVERRUN * longest:
        raise ValueError(
            f"this policy's episodes took at most {longest:,} steps, and none has started for {steps.max():,}. It "
            "starts afresh in each, so pass episode_start=dones to predict, or state=None at each reset."
        )
    return np.zeros(len(steps), bool)


class UsageWarnings:
    """Gives each warning once."""

    def __init__(self) -> None:
        self._stateless_calls = 0
        self._given = set[str]()

    def note_call(self, is_stateless: bool) -> None:
        self._stateless_calls = self._stateless_calls + 1 if is_stateless else 0

    def warn(
        self, lacks_masks: bool, lacks_statistics: bool, made_deterministic: bool, needs_state: bool
    ) -> None:
        problems = {
            "this policy was trained with action masks, and without them it may take forbidden actions. "
            "Pass action_masks=env.action_masks() to predict.": lacks_masks,
            GYMNASIUM_NORMALIZER_WARNING: lacks_statistics,
            "deterministic=True plays another policy than the sampling one that was held to the limits, and it "
            "may break them. Get a tested one from certify(..., single=True, deterministic=True).": made_deterministic,
            "with no state, predict starts afresh at every step, which is a policy that nothing tested. Pass "
            "the state that it returns back in, or get one network from certify(..., single=True).": (
                needs_state and self._stateless_calls == STATELESS_CALLS
            ),
        }
        for problem, holds in problems.items():
            if holds and problem not in self._given:
                self._given.add(problem)
                warnings.warn(problem, LimitWarning, stacklevel=3)
