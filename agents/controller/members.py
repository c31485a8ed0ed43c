"""The policies that a run keeps for its output, in bounded memory."""

from typing import Any

import numpy as np

from safe_acrobot.agents.output_policy.member import Member

RUNGS = -0.5, -0.25, 0.0, 0.25, 1.0, np.inf  # of excess, in its own unit


class Members:
    """Round t has weight α_t ∏_{k>t}(1 - α_k), exactly, for as long as `capacity` members suffice.

    After that, the two lightest neighbours are merged: one of them, drawn by weight, takes the weight of
    both. Each round's expected weight is still the formula's.
    """

    def __init__(self, capacity: int, rng: np.random.Generator) -> None:
        self.capacity, self._rng = capacity, rng
        self.members: list[Member] = []
        self.weights = np.zeros(0)
        self.reserves: dict[str, tuple[float, Member]] = {}

    def add(self, member: Member, share: float) -> None:
        self.members.append(member)
        self.weights = np.append(self.weights * (1 - share), share)
        if len(self.members) > self.capacity:
            pairs = self.weights[:-1] + self.weights[1:]
            first = int(pairs.argmin())
            dropped = first + int(self._rng.random() * pairs[first] < self.weights[first])
            self.weights[first : first + 2] = pairs[first]
            self.weights = np.delete(self.weights, dropped)
            del self.members[dropped]

    def offer(self, member: Member, error: float) -> None:
        """Keep, at no weight, the safest member and the best on each rung, for the certificate to choose from.

        `error` is the standard error of its `trained_excess`.
        """
        assert member.trained_excess is not None and member.trained_return is not None
        excess = member.trained_excess + error
        scores = {f"best within {rung:+}": member.trained_return for rung in RUNGS if excess <= rung}
        for role, score in {"safest": -excess - error, **scores}.items():
            if role not in self.reserves or score >= self.reserves[role][0]:
                self.reserves[role] = (score, member)

    def keep_latest(self, member: Member) -> None:
        """Keep, at no weight, a policy that no round has measured."""
        self.reserves["latest"] = (0.0, member)

    def mixture(self) -> tuple[list[Member], np.ndarray]:
        held = {member.round for member in self.members}
        spare = {m.round: m for _, m in self.reserves.values() if m.round not in held}
        return [*spare.values(), *self.members], np.append(
            np.zeros(len(spare)), self.weights / self.weights.sum()
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "members": [member.state_dict() for member in self.members],
            "weights": self.weights,
            "reserves": {
                role: (score, member.state_dict()) for role, (score, member) in self.reserves.items()
            },
            "rng": self._rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.members, self.weights = [Member(**fields) for fields in state["members"]], state["weights"]
        self.reserves = {
            role: (score, Member(**fields)) for role, (score, fields) in state["reserves"].items()
        }
        self._rng.bit_generator.state = state["rng"]
