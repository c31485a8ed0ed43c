"""Measuring an output policy's members, within a budget of episodes."""

import itertools

import numpy as np

from safe_acrobot.agents.certificate.estimates import Estimates
from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.evaluation.arena import Arena, Watcher
from safe_acrobot.agents.evaluation.evaluation import having_played
from safe_acrobot.agents.evaluation.players import MemberPlayer
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.member import Member

BUDGET = 2  # times the episodes of the test
IDLING = 1.3  # episodes that envs finish while they wait for the others count too, up to this factor
FIRST_EPISODES = 3  # of each member; with a small budget, fewer members are tried
MOST_MEMBERS = 48


def shortlist(policy: OutputPolicy, most: int) -> list[Member]:
    """The members, once each. If they are too many: in turn the heaviest, the best in training, and the safest."""
    kept: dict[bytes, Member] = {}
    weights: dict[bytes, float] = {}
    for member, weight in zip(policy.members, policy.weights, strict=True):
        key = member.fingerprint()
        kept[key] = member.having_seen(kept[key].worst) if key in kept else member
        weights[key] = weights.get(key, 0.0) + weight
    known = {
        key: (m.trained_excess, m.trained_return or 0.0)
        for key, m in kept.items()
        if m.trained_excess is not None
    }
    orders = [
        sorted(kept, key=lambda key: -weights[key]),
        sorted(known, key=lambda key: (max(known[key][0], 0), -known[key][1])),
        sorted(known, key=lambda key: known[key][0]) or list(kept),
        [key for key in reversed(kept) if not weights[key]],
    ]
    turns = [key for keys in itertools.zip_longest(*orders) for key in keys if key is not None]
    chosen = list(dict.fromkeys(turns))[: min(most, MOST_MEMBERS)]
    return [member for key, member in kept.items() if key in chosen]


def apportion(shares: np.ndarray, count: int) -> np.ndarray:
    """A member for each of `count` episodes, in proportion to the `shares`."""
    return np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(count) + 0.5) / count)


class Survey:
    """`members` may grow. Each keeps the worst episodes that it has played."""

    def __init__(self, policy: OutputPolicy, arena: Arena, episodes: int, first_share: float) -> None:
        self.policy, self.arena, self.episodes = policy, arena, episodes
        first = self.portion(first_share)
        self.members = shortlist(policy, max(min(first, 3), first // FIRST_EPISODES))
        self.samples: list[Episodes] = []
        if len(self.members) > 1:
            self.play(apportion(np.ones(len(self.members)), first))

    def portion(self, share: float) -> int:
        """That share of the episodes that are left, rounded so that no env of the batch idles."""
        arena, envs = self.arena, self.arena.env.num_envs
        factor = min(IDLING, arena.spent / arena.played) if arena.played else 1.0
        left = max(0, int(BUDGET * self.episodes / factor) - arena.played)
        if not arena.played and left < envs:
            return left
        return min(max(1, round(share * left / envs)), left // envs) * envs

    def play(self, drawn: np.ndarray, watch: Watcher | None = None) -> None:
        """An episode of each member that is `drawn`. New members must be among them."""
        if not len(drawn):
            return
        used, places = np.unique(drawn, return_inverse=True)
        cast = self.policy.with_members([self.members[i] for i in used], np.full(len(used), 1 / len(used)))
        seen: Watcher | None = watch and (
            lambda observations, own, live: watch(observations, used[own], live)
        )
        played = self.arena.play(MemberPlayer(cast), places, seen)
        for index in used.tolist():
            own = played[drawn == index]
            self.members[index] = having_played(
                self.members[index], own, self.arena.question, cast.deterministic
            )
            self.samples[index : index + 1] = [Episodes.joined([*self.samples[index : index + 1], own])]

    def estimates(self) -> Estimates:
        question = self.arena.question
        worst = np.array(
            [question.worst_in(member.worst, self.policy.deterministic) for member in self.members]
        )
        return Estimates(self.samples, worst, self.arena.judge, self.episodes)
