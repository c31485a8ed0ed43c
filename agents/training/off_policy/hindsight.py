"""Hindsight experience replay (Andrychowicz and others, 2017): copies of an episode, with goals that it reached."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.her.goal_selection_strategy import KEY_TO_GOAL_STRATEGY, GoalSelectionStrategy

from safe_acrobot.agents.settings import unknown_name
from safe_acrobot.agents.training.off_policy.replay import Rows
from safe_acrobot.wrappers.goals import GoalEnv

KEYWORDS = {"n_sampled_goal": 4, "goal_selection_strategy": "future", "copy_info_dict": False}
SEGMENT = 4  # consecutive steps share a goal, so that their returns can have several steps


def checked_keywords(given: dict[str, Any] | None) -> dict[str, Any]:
    """Those of SB3's `HerReplayBuffer`, as plain data."""
    keywords = KEYWORDS | (given or {})
    if unknown := [name for name in keywords if name not in KEYWORDS]:
        raise ValueError(unknown_name(unknown[0], list(KEYWORDS), "key of replay_buffer_kwargs"))
    strategy = keywords["goal_selection_strategy"]
    strategy = strategy.name.lower() if isinstance(strategy, GoalSelectionStrategy) else str(strategy).lower()
    if strategy not in KEY_TO_GOAL_STRATEGY:
        raise ValueError(unknown_name(strategy, list(KEY_TO_GOAL_STRATEGY), "goal_selection_strategy"))
    if not isinstance(count := keywords["n_sampled_goal"], int) or not 1 <= count <= 100:
        raise ValueError(f"n_sampled_goal must be a whole number from 1 to 100, found {count!r}")
    return keywords | {"goal_selection_strategy": strategy}


class Hindsight:
    """Relabels each episode when it ends. The env gives the new rewards and endings, and the costs stay as they were.

    :param env: With `compute_reward`, and perhaps `compute_terminated`.
    :param columns: Where each part of an observation is in the flat form.
    :param keywords: From `checked_keywords`.
    """

    def __init__(self, env: VecEnv, columns: dict[Any, slice], keywords: dict[str, Any]) -> None:
        self._env = GoalEnv(env)
        self._achieved, self._desired = columns["achieved_goal"], columns["desired_goal"]
        self.copies = keywords["n_sampled_goal"]
        self._strategy = keywords["goal_selection_strategy"]

    def _goal_steps(self, length: int, rng: np.random.Generator) -> np.ndarray:
        """For each step of a copy, the step whose achieved goal it gets."""
        if self._strategy == "final":
            return np.full(length, length - 1)
        segments = (np.arange(length) + rng.integers(SEGMENT)) // SEGMENT
        ends = np.searchsorted(segments, np.arange(segments[-1] + 1), "right") - 1
        return rng.integers(ends if self._strategy == "future" else 0 * ends, length)[segments]

    def relabelled(self, episode: Rows, infos: list[dict[str, Any]], rng: np.random.Generator) -> Rows:
        """The copies of a whole episode, one after another."""
        length = len(episode.gaps)
        reached = episode.next_observations[:, self._achieved]
        real_goals = episode.observations[:, self._desired]
        self._env.check(reached, real_goals, infos, episode.shaped[:, 0])
        goal_steps = np.concatenate([self._goal_steps(length, rng) for _ in range(self.copies)])
        steps = np.tile(np.arange(length), self.copies)
        rows = episode.part(steps)
        goals = reached[goal_steps]
        rows.observations[:, self._desired] = rows.next_observations[:, self._desired] = goals
        rows.shaped[:, 0] = self._env.rewards(reached[steps], goals, infos * self.copies)
        is_kept = np.ones(len(steps), bool)
        if self._env.can_end:
            ends = self._env.terminations(reached[steps], goals, infos * self.copies)
            # An ending that the real goal does not explain, such as a crash, would have come under any goal.
            explained = self._env.terminations(reached[-1:], real_goals[-1:], infos[-1:])
            rows.terminated[:] = ends | (rows.terminated & ~np.any(explained))
            # No real episode goes on from a goal that would have ended it.
            is_kept = ~self._env.terminations(
                rows.observations[:, self._achieved], goals, infos * self.copies
            )
        goes_on = np.append(np.diff(goal_steps) == 0, False) & (steps < length - 1)
        rows.gaps[:] = goes_on & ~rows.terminated
        return rows.part(is_kept)
