"""Finding out from a test's own episodes that they are not independent.

Independent episodes of one env are equally likely to come in any order. So a gambler who is told which values will
come, and bets on which comes next, cannot expect to gain. By Ville's inequality, the chance that a fair gambler
ever multiplies their wealth by w is at most 1 / w. That holds for any distribution, however often episodes are
alike by chance.
"""

import zlib
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.compiling import cached
from safe_acrobot.wrappers.batches import Observations, arrays_in, row

FALSE_ALARM = 1e-4  # the most that the chance of refusing independent episodes can be
COLUMNS = 16  # of an observation, that are looked at one by one. A checksum covers the whole.
RESOLUTIONS = 2, 8  # values are compared exactly, and in this many quantiles
ODDS = np.array([1.4, 3.0, 10.0, 1000.0])  # by which the gamblers multiply the odds of their guess
# The guesses of the next value. `_winning_guess` returns one of these.
NEIGHBOUR, SEEN_BEFORE, PREVIOUS, RISING, FALLING = range(5)
GUESSES = 5
FINDINGS = {
    NEIGHBOUR: "copies of the env play the same sequence of episodes",
    SEEN_BEFORE: "episodes come in the same order again and again",
}
DRIFT = "episodes drift, or follow on from one another"
WAY_OUT = (
    "so they are not independent, and no bound would hold. Draw each episode's start at random with self.np_random, "
    "and let nothing carry over a reset, such as a place in the data or a wrapper's running statistics."
)


@cached()
def _winning_guess(
    values: np.ndarray, edges: np.ndarray, quantiles: int, odds: np.ndarray, goal: float
) -> int:
    """The first guess with which some gambler's wealth reaches `goal`, or -1.

    :param values: Small integers, group after group. Within a group, any order is as likely as another.
    :param edges: Where each group starts, and then where the last ends.
    :param quantiles: How many there are, if the values are the numbers of quantiles. Otherwise 0.
    """
    to_come = np.zeros(values.max() + quantiles + 1, np.int64)
    successor = np.full(len(to_come), -1)
    wealth = np.ones((GUESSES, len(odds)))
    guesses = np.full(GUESSES, -1)
    for group in range(len(edges) - 1):
        first = edges[group]
        size = edges[group + 1] - first
        for place in range(size):
            to_come[values[first + place]] += 1
        for place in range(size):
            value = values[first + place]
            previous = values[first + place - 1] if place else -1
            has_neighbour = group > 0 and edges[group - 1] + place < first
            guesses[NEIGHBOUR] = values[edges[group - 1] + place] if has_neighbour else -1
            guesses[SEEN_BEFORE] = successor[previous] if place else -1
            guesses[PREVIOUS] = previous
            guesses[RISING] = quantiles * place // size if quantiles else -1
            guesses[FALLING] = quantiles - 1 - guesses[RISING] if quantiles else -1
            for guess in range(GUESSES):
                if guesses[guess] < 0:
                    continue
                chance = to_come[guesses[guess]] / (size - place)
                for gambler in range(len(odds)):
                    payout = odds[gambler] if guesses[guess] == value else 1.0
                    wealth[guess, gambler] *= payout / (1 + (odds[gambler] - 1) * chance)
                    if wealth[guess, gambler] >= goal:
                        return guess
            to_come[value] -= 1
            if place:
                successor[previous] = value
    return -1


def summaries(observations: Observations, count: int) -> np.ndarray:
    """For each of a batch: a checksum and some of its numbers, shape (count, 1 + COLUMNS). Zeros if it is None."""
    table = np.zeros((count, 1 + COLUMNS))
    if arrays := arrays_in(observations):
        flat = np.hstack([array.reshape(count, -1) for array in arrays])
        flat = np.ascontiguousarray(flat.clip(-1e38, 1e38) if flat.dtype == float else flat, np.float32)
        columns = np.linspace(0, flat.shape[1] - 1, min(COLUMNS, flat.shape[1])).astype(int)
        table[:, 0] = [zlib.crc32(each) for each in flat]
        table[:, 1 : 1 + len(columns)] = flat[:, columns]
    return table


class Endpoints(NamedTuple):
    """For each episode, in the order in which each env played them: the env, and two `summaries`."""

    envs: np.ndarray
    first: np.ndarray
    last: np.ndarray

    def of(self, episodes: np.ndarray | slice) -> "Endpoints":
        return Endpoints(*(part[episodes] for part in self))


class EndpointLog:
    """Keeps a summary of the first and the last observation of each episode that counts."""

    def __init__(self, observations: Observations, n_envs: int) -> None:
        self._first = summaries(observations, n_envs)
        self._parts: list[Endpoints] = []

    def note_ends(self, envs: np.ndarray, last_observations: Observations) -> None:
        self._parts.append(Endpoints(envs, self._first[envs], summaries(last_observations, len(envs))))

    def note_starts(self, envs: np.ndarray, observations: Observations) -> None:
        self._first[envs] = summaries(row(observations, envs), len(envs))

    def endpoints(self, order: np.ndarray) -> Endpoints:
        return Endpoints(*(np.concatenate(part)[order] for part in zip(*self._parts, strict=True)))


def are_identical(episodes: Episodes, endpoints: Endpoints) -> bool:
    tables = episodes.table, endpoints.first, endpoints.last
    return len(episodes) > 1 and all((table == table[0]).all() for table in tables)


def _ranked(column: np.ndarray, is_checksum: bool) -> list[tuple[np.ndarray, int]]:
    """A column as small integers, at each resolution that can show something, with its number of quantiles."""
    _, ranks, counts = np.unique(column, return_inverse=True, return_counts=True)
    forms = [(ranks, 0)] if len(counts) < len(column) or is_checksum else []
    middles = (counts.cumsum() - counts / 2) / len(column)
    return forms + [((middles * size).astype(int)[ranks], size) for size in RESOLUTIONS if not is_checksum]


def _grouped(*labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that brings together the episodes with the same labels, and the edges of those groups."""
    order = np.lexsort(labels)
    changes = np.flatnonzero(np.diff(np.array(labels)[:, order]).any(0)) + 1
    return order, np.concatenate([[0], changes, [len(order)]])


def check_independent(episodes: Episodes, endpoints: Endpoints, members: np.ndarray) -> None:
    """Raise if the order of the episodes plainly matters. `members` says which member played each."""
    by_env = _grouped(endpoints.envs)
    by_member = _grouped(endpoints.envs, members)  # only a start is the same whichever member plays
    columns = [
        ("first observation", column, not index, by_env) for index, column in enumerate(endpoints.first.T)
    ]
    columns += [
        ("last observation", column, not index, by_member) for index, column in enumerate(endpoints.last.T)
    ]
    columns += [
        ("return", episodes.returns, False, by_member),
        ("length", episodes.lengths, False, by_member),
    ]
    columns += [("cost", column, False, by_member) for column in episodes.costs.T]
    goal = len(columns) * (1 + len(RESOLUTIONS)) * GUESSES * len(ODDS) / FALSE_ALARM
    for name, column, is_checksum, (order, edges) in columns:
        if (column == column[0]).all():
            continue
        for values, quantiles in _ranked(column[order], is_checksum):
            if (guess := _winning_guess(values, edges, quantiles, ODDS, goal)) >= 0:
                raise ValueError(f"going by each {name}, {FINDINGS.get(guess, DRIFT)}, {WAY_OUT}")


def each_env_keeps_its_start(endpoints: Endpoints) -> bool:
    """Whether each env had one start of its own, too consistently for chance."""
    order, edges = _grouped(endpoints.envs)
    values = _ranked(endpoints.first[order, 0], is_checksum=True)[0][0]
    if (values != np.repeat(values[edges[:-1]], np.diff(edges))).any():
        return False
    goal = GUESSES * len(ODDS) / FALSE_ALARM
    return _winning_guess(values, edges[[0, -1]], 0, ODDS, goal) >= 0
