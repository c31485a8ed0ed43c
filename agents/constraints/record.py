"""The worst episodes of a run, on which a bound rests when nothing else says how bad an episode can be."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.wrappers.description import EnvDescription

WorstEpisodes = dict[str, float]
"""The worst value that any episode had, under a key from `statistic_keys`. For a lower limit it is negated."""


def statistic_keys(sources: Sequence[str], limits: Limits, discount: float, deterministic: bool) -> list[str]:
    """For each limit, a key that says what was measured and how the policy acted. Stored files hold these."""
    action_mode = "greedy" if deterministic else "sampling"
    return [
        f"{limit.sign:+.0f} {limit.of} of {source}, discount {float(discount)}, {action_mode}"
        for source, limit in zip(sources, limits.each, strict=True)
    ]


def worst_of_all(*records: WorstEpisodes) -> WorstEpisodes:
    """Merge records, keeping the worst value under each key."""
    merged: WorstEpisodes = {}
    for record in records:
        for key, value in record.items():
            merged[key] = max(float(value), merged.get(key, float("-inf")))
    return merged


@dataclass
class Record:
    """One object is shared by a run and by every policy that comes from it, so that each test adds to it for all.

    It has the last half of training. The first is left out, or a cost that began far above its limit could never be
    certified. The fields' names are keys in stored files.

    :param env: That of training.
    :param steps: Of training on that env.
    :param training: For each key, pairs of a step and the worst episode since.
    :param tests: The worst episodes of selection and of tests.
    :param networks: The same for each network that played, by its fingerprint.
    """

    env: EnvDescription = field(default_factory=EnvDescription)
    steps: float = 0
    training: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    tests: WorstEpisodes = field(default_factory=dict)
    networks: dict[str, WorstEpisodes] = field(default_factory=dict)

    def is_early(self, steps: float | None) -> bool:
        """Whether this point of training is in its first half."""
        return steps is not None and steps < self.steps / 2

    def add_training(self, worst: WorstEpisodes) -> None:
        """Episodes at the present point of training, which count until it is in the first half."""
        for key, value in worst.items():
            earlier = self.training.get(key, [])
            kept = [(steps, old) for steps, old in earlier if old > value and not self.is_early(steps)]
            self.training[key] = [*kept, (self.steps, value)]

    def add_test(self, worst: WorstEpisodes) -> None:
        self.tests = worst_of_all(self.tests, worst)

    def add_network(self, fingerprint: str, worst: WorstEpisodes) -> None:
        self.networks[fingerprint] = worst_of_all(self.networks.get(fingerprint, {}), worst)

    def take_in(self, other: "Record") -> None:
        """Add the tests on another copy of this run's record."""
        self.add_test(other.tests)
        for fingerprint, worst in other.networks.items():
            self.add_network(fingerprint, worst)

    def worst(self) -> WorstEpisodes:
        """Of all that counts."""
        late = [
            {key: value}
            for key, pairs in self.training.items()
            for steps, value in pairs
            if not self.is_early(steps)
        ]
        return worst_of_all(self.tests, *late)

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"env": tuple(self.env)}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Record":
        return replace(cls(**state), env=EnvDescription(*state.get("env", ())))
