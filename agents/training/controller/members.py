"""The policy snapshots that a run keeps for its output policy, in bounded memory."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.ranking import ranked

# These start the roles that members compete for. Only earlier files have the second.
RATED = "best within", "safest"
STORED = "stored"  # starts the role of a member that was found in a file


class Members:
    """The weighted snapshots, and an archive of others for `certify` to choose from.

    Round t has the weight α_t ∏_{k>t}(1 - α_k), exactly, for as long as there are at most `capacity` members.
    When there are more, one of two consecutive low-weight members is dropped at random, and the other takes its
    weight. The mixture is unchanged in expectation.
    """

    def __init__(self, capacity: int, rng: np.random.Generator) -> None:
        self.capacity = capacity
        self._rng = rng
        self.members: list[Member] = []
        self.weights = np.zeros(0)
        self.archive: dict[str, Member] = {}  # by role

    def add(self, member: Member, weight: float) -> None:
        self.latest = member
        self.members.append(member)
        self.weights = np.append(self.weights * (1 - weight), weight)
        if len(self.members) > self.capacity:
            pair_weights = self.weights[:-1] + self.weights[1:]
            first = int(pair_weights.argmin())
            keeps_first = self._rng.random() * pair_weights[first] < self.weights[first]
            dropped = first + 1 if keeps_first else first
            self.weights[first : first + 2] = pair_weights[first]
            self.weights = np.delete(self.weights, dropped)
            del self.members[dropped]

    def update_archive(self, member: Member) -> None:
        """Let the latest round's member compete for the archive, which holds half as many as the mixture."""
        rivals = [held for role, held in self.archive.items() if role.startswith(RATED)]
        self.forget_ratings()
        for place, kept in enumerate(ranked([*rivals, member])[: max(2, self.capacity // 2)]):
            self.keep(f"{RATED[0]} {place}", kept)

    def keep(self, role: str, member: Member) -> None:
        """Archive a policy whatever its return and costs, in place of any other with this role."""
        self.archive[role] = member

    def take_in(self, members: list[Member], weights: np.ndarray) -> None:
        """Keep a stored output policy of this run. Its weights count only if there are no members here yet."""
        if not self.members:
            self.members = [member for member, weight in zip(members, weights, strict=True) if weight]
            self.weights = weights[weights > 0]
        held = {member.fingerprint() for member in self.mixture()[0]}
        for member in members:
            if member.fingerprint() not in held:
                self.keep(f"{STORED} {member.fingerprint().hex()}", member)

    def forget_ratings(self) -> None:
        """Empty the archive of those that were rated against limits that have now changed."""
        self.archive = {role: entry for role, entry in self.archive.items() if not role.startswith(RATED)}

    def forget_episodes(self) -> None:
        """Training has moved to another env, on which these members count as early ones that have never played."""
        self.members = [replace(member, worst={}, steps=-1) for member in self.members]
        self.archive = {role: replace(member, worst={}, steps=-1) for role, member in self.archive.items()}

    def mixture(self) -> tuple[list[Member], np.ndarray]:
        """All the members and their weights. Those that are only in the archive come first, with a weight of 0."""
        weighted_rounds = {member.round for member in self.members}
        archived = {
            role if role.startswith(STORED) else member.round: member
            for role, member in self.archive.items()
            if role.startswith(STORED) or member.round not in weighted_rounds
        }
        weights = np.append(np.zeros(len(archived)), self.weights / self.weights.sum())
        return [*archived.values(), *self.members], weights

    def state_dict(self) -> dict[str, Any]:
        return {
            "members": [member.state_dict() for member in self.members],
            "weights": self.weights,
            # The format has a number beside each.
            "reserves": {role: (0.0, member.state_dict()) for role, member in self.archive.items()},
            "rng": self._rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.members = [Member.restored(member) for member in state["members"]]
        self.weights = state["weights"]
        self.archive = {role: Member.restored(member) for role, (_, member) in state["reserves"].items()}
        self._rng.bit_generator.state = state["rng"]
