"""Measuring an output policy's members, within a budget of episodes."""

import itertools
from collections.abc import Collection

import numpy as np

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.ranking import ranked
from safe_acrobot.agents.report.bounds import ConfidenceBounds, last_look
from safe_acrobot.agents.testing.certificate.estimates import Estimates
from safe_acrobot.agents.testing.evaluation.adapters import MixtureAdapter
from safe_acrobot.agents.testing.evaluation.evaluation import put_on_record
from safe_acrobot.agents.testing.evaluation.evaluator import EndlessEpisodeError, Evaluator, StepCallback

BUDGET = 2  # times the episodes of the test
IDLE_FACTOR = 1.3  # episodes that envs finish while they wait for the others count too, up to this factor
FIRST_EPISODES = 3  # of each member; with a small budget, fewer members are tried
MOST_MEMBERS = 48
# With a budget of steps:
STEP_SHARE = 0.2  # of it goes to the selection,
PLANNED_SHARE = 0.25  # which aims to pass within this share,
ROOM = 4  # or within this many times the episodes that a policy with no cost would need
SPARE_SHARE = 0.45  # while a better candidate may yet be confirmed, the selection goes on to this share,
SPARE_PHASE = 0.02  # this much at a time
USUAL_LENGTH = 1000  # of an episode, if nothing says more


def shortlist(policy: OutputPolicy, most: int, left_out: Collection[bytes] = ()) -> list[Member]:
    """The members, once each. If they are too many: in turn the heaviest, the best `ranked`, and the archived."""
    kept: dict[bytes, Member] = {}
    weights: dict[bytes, float] = {}
    for member, weight in zip(policy.members, policy.weights, strict=True):
        key = member.fingerprint()
        if key in left_out:
            continue
        kept[key] = member.with_worst(kept[key].worst) if key in kept else member
        weights[key] = weights.get(key, 0.0) + weight
    key_of = {id(member): key for key, member in kept.items()}
    orders = [
        sorted(kept, key=lambda key: -weights[key]),
        [key_of[id(member)] for member in ranked(kept.values())] or list(kept),
        [key for key in reversed(kept) if not weights[key]],
    ]
    turns = [key for keys in itertools.zip_longest(*orders) for key in keys if key is not None]
    chosen = list(dict.fromkeys(turns))[: min(most, MOST_MEMBERS)]
    return [member for key, member in kept.items() if key in chosen]


def apportion(fractions: np.ndarray, count: int) -> np.ndarray:
    """A member for each of `count` episodes, in proportion to the `fractions`."""
    return np.searchsorted(np.cumsum(fractions) / fractions.sum(), (np.arange(count) + 0.5) / count)


class Candidates:
    """The networks that `certify` chooses among, and their episodes. `members` may grow.

    `share` is the part of the selection's budget that this policy has.
    """

    def __init__(self, policy: OutputPolicy, evaluator: Evaluator, episodes: int, share: float = 1.0) -> None:
        self._share = share
        self.policy = policy
        self.evaluator = evaluator
        self.episodes = episodes
        self.members: list[Member] = []
        self.samples: list[Episodes] = []
        self.endless = set[bytes]()  # the fingerprints of those that never end an episode
        self._max_steps = evaluator.max_steps
        self.has_step_budget = bool(np.isfinite(self._max_steps))

    def steps_per_episode(self) -> float:
        """With those that envs spend waiting for the others. Until some have been played, it is a guess."""
        evaluator = self.evaluator
        if evaluator.played:
            return evaluator.source_steps.total / evaluator.played
        lengths = self.policy.setup.lengths or [
            evaluator.evaluation_setup.ceilings.env.any_time_limit or USUAL_LENGTH
        ]
        return float(np.mean(lengths))

    def planned_episodes(self, bounds: ConfidenceBounds) -> int:
        """The size of test that the choice aims to pass. A sequential one keeps the rest of its budget in reserve."""
        if not bounds.sequential:
            return self.episodes
        affordable = self._max_steps / self.steps_per_episode()
        least = [bounds.least_episodes(k) * (1 if seen else ROOM) for k, seen in enumerate(bounds.is_seen)]
        planned = int(
            min(np.clip(max(least), PLANNED_SHARE * affordable, (1 - STEP_SHARE) * affordable), self.episodes)
        )
        return max(2, last_look(planned) or planned if bounds.is_seen.any() else planned)

    def start(self, fraction: float) -> None:
        """Start afresh from the policy's members, and share this fraction of the episodes among them."""
        first = self.portion(fraction)
        self.members = shortlist(self.policy, max(min(first, 3), first // FIRST_EPISODES), self.endless)
        self.samples = []
        if len(self.members) > 1:
            self.play(apportion(np.ones(len(self.members)), first))

    def portion(self, fraction: float) -> int:
        """That fraction of the episodes that are left, rounded so that no env of the batch idles."""
        evaluator = self.evaluator
        envs = self.evaluator.env.num_envs
        factor = min(IDLE_FACTOR, evaluator.finished / evaluator.played) if evaluator.played else 1.0
        left = max(0, int(self._share * BUDGET * self.episodes / factor) - evaluator.played)
        if self.has_step_budget:
            steps = self._share * STEP_SHARE * self._max_steps - evaluator.source_steps.total
            affordable = max(int(steps / self.steps_per_episode()), 0 if evaluator.played else envs)
            left = min(left, affordable)
        if not evaluator.played and left < envs:
            return left
        return min(max(1, round(fraction * left / envs)), left // envs) * envs

    def spare_portion(self) -> int:
        """The episodes of one more phase past the usual budget, or 0."""
        envs, steps = self.evaluator.env.num_envs, self._share * self._max_steps
        if not self.has_step_budget:
            return 0
        count = envs * max(1, round(SPARE_PHASE * steps / self.steps_per_episode() / envs))
        fits = self.evaluator.source_steps.total + count * self.steps_per_episode() <= SPARE_SHARE * steps
        return count if fits and self.evaluator.played + count <= self._share * BUDGET * self.episodes else 0

    def play(self, drawn: np.ndarray, on_step: StepCallback | None = None) -> None:
        """An episode of each member that is `drawn`. New members must be among them."""
        if not len(drawn):
            return
        used, places = np.unique(drawn, return_inverse=True)
        subset = self.policy.with_members([self.members[i] for i in used], np.full(len(used), 1 / len(used)))
        with_indices: StepCallback | None = on_step and (
            lambda observations, members, counted: on_step(observations, used[members], counted)
        )
        try:
            played = self.evaluator.play(MixtureAdapter(subset), places, with_indices)
        except EndlessEpisodeError as error:
            self.endless |= {subset.members[index].fingerprint() for index in error.members}
            raise
        for index in used.tolist():
            episodes = played[drawn == index]
            self.members[index] = put_on_record(
                self.members[index], episodes, self.evaluator.evaluation_setup, subset.deterministic
            )
            earlier = [sample for sample in self.samples[index : index + 1] if len(sample)]
            self.samples[index : index + 1] = [Episodes.joined([*earlier, episodes])]

    def worst(self) -> np.ndarray:
        """For each member and each cost, the worst episode that would count in its test."""
        setup = self.evaluator.evaluation_setup
        lowest = np.min([(setup.limits.signs * each.costs).min(0) for each in self.samples if len(each)], 0)
        deterministic = self.policy.deterministic
        return np.array(
            [setup.worst_that_counts(member.worst, deterministic, lowest) for member in self.members]
        )

    def estimates(self) -> Estimates:
        bounds = self.evaluator.confidence_bounds
        return Estimates(self.samples, self.worst(), bounds, self.planned_episodes(bounds))
