"""The mixture, or the one member, of highest return that is likely to pass the test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from safe_acrobot.agents.certificate.outlook import Outlook

LUCK = 1.65  # standard errors by which the test may come out worse than foreseen and still pass
SPARE_LUCK = (3.0, 0.01), (2.3, 0.02), (LUCK, 0.02)  # more, and the share of the return that it is worth
LESS_LUCK = 1.0, 0.5, 0.0  # tried in turn when nothing is likely to pass
MISS_PRICE = 1000  # of a unit of shortfall, in units of the spread of returns
INSIDE = 0.05  # of a limit: a second search starts this far within it
LEAST_WEIGHT = 1e-3
DROPS = 3  # tries at leaving out the member whose worst episode widens the bounds
GUESSES = 12
SOLVED = 1e-6  # a shortfall this small is the optimiser's rounding


class Choice(NamedTuple):
    weights: np.ndarray
    value: float
    miss: float  # the summed shortfall

    def beats(self, other: "Choice") -> bool:
        return (-self.miss, self.value) > (-other.miss, other.value)


Chooser = Callable[[Outlook, float, bool], Choice]
"""Given the luck to allow for, and whether the bounds must be within the limits or only the means."""


def _judged(outlook: Outlook, weights: np.ndarray, luck: float, bounded: bool) -> Choice:
    shortfall = outlook.shortfall(weights, outlook.margin(weights) if bounded else 0.0, luck)
    return Choice(weights, float(weights @ outlook.values), float(shortfall[shortfall > SOLVED].sum()))


def _losses(returns: np.ndarray, limits: int) -> np.ndarray:
    return np.append((returns.max() - returns) / (np.ptp(returns) or 1.0), np.full(limits, MISS_PRICE))


def best_mixture(returns: np.ndarray, excess: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The weights of highest return with no mean `excess` (M, K); failing that, with the least."""
    size, count = excess.shape
    result = optimize.linprog(
        _losses(returns, count),
        A_ub=np.hstack([excess.T, -np.eye(count)]) if count else None,
        b_ub=np.zeros(count) if count else None,
        A_eq=[np.append(np.ones(size), np.zeros(count))],
        b_eq=[1],
        bounds=[(0, float(own)) for own in allowed] + [(0, None)] * count,
    )
    return _tidied(result.x[:size] if result.success else 1.0 * allowed)


def _tidied(weights: np.ndarray) -> np.ndarray:
    weights = np.where(weights > LEAST_WEIGHT * weights.max(), weights, 0)
    return weights / weights.sum()


def _polished(
    outlook: Outlook, start: np.ndarray, allowed: np.ndarray, luck: float, bounded: bool
) -> np.ndarray:
    """The margin depends on the mixture's spread, which Student's follows. The rest of it is held as at `start`."""
    rest = outlook.margin(start) - outlook.student_margin(start) if bounded else 0.0
    free, count = np.flatnonzero(allowed), len(outlook.ceilings)
    losses = _losses(outlook.values[free], count) / np.sqrt(MISS_PRICE)

    def spread(x: np.ndarray) -> np.ndarray:
        return np.bincount(free, x[: len(free)], len(allowed))

    def shortfall(weights: np.ndarray) -> np.ndarray:
        return outlook.shortfall(weights, bounded * outlook.student_margin(weights) + rest, luck)

    def slopes(x: np.ndarray) -> np.ndarray:
        return np.hstack([-outlook.shortfall_slopes(spread(x), luck, bounded)[free].T, np.eye(count)])

    whole = 1.0 * (np.arange(len(losses)) < len(free))
    rules = [{"type": "eq", "fun": lambda x: whole @ x - 1, "jac": lambda _: whole}]
    rules += [{"type": "ineq", "fun": lambda x: x[len(free) :] - shortfall(spread(x)), "jac": slopes}] * bool(
        count
    )
    result = optimize.minimize(
        lambda x: (losses @ x, losses),
        np.append(start[free], np.maximum(shortfall(start), 0)),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(losses),
        constraints=rules,
        options={"maxiter": 40, "ftol": 1e-7},
    )
    return _tidied(spread(result.x)) if np.isfinite(result.x).all() and spread(result.x).max() > 0 else start


def _among(outlook: Outlook, allowed: np.ndarray, luck: float, bounded: bool) -> Choice:
    def improved(weights: np.ndarray) -> Choice:
        for _ in range(2):
            weights = _polished(outlook, weights, allowed, luck, bounded)
        # The last pass moved the margin a little, so a little less luck will do.
        return _judged(outlook, weights, 0.9 * luck, bounded)

    excess = (outlook.means + luck * outlook.errors / 2 - outlook.ceilings) / outlook.units
    first = improved(best_mixture(outlook.values, excess, allowed))
    if not first.miss:
        return first
    # From a steady member at its limit, a little of a safer one widens the bound more than it lowers the mean.
    second = improved(best_mixture(outlook.values, excess + INSIDE, allowed))
    return first if second.miss else second


def mixture(outlook: Outlook, luck: float, bounded: bool) -> Choice:
    allowed = outlook.allowed.copy()
    best = latest = _among(outlook, allowed, luck, bounded)
    for _ in range(DROPS if bounded and len(outlook.ceilings) and not outlook.judge.proven.all() else 0):
        if allowed.sum() == 1:
            break
        worst = ((outlook.worst - outlook.ceilings) / outlook.units).max(1)
        allowed[np.where(latest.weights > 0, worst, -np.inf).argmax()] = False
        latest = _among(outlook, allowed, luck, bounded)
        best = latest if latest.beats(best) else best
    return best


def alone(outlook: Outlook, luck: float, bounded: bool) -> list[Choice]:
    return [
        _judged(outlook, weights, luck, bounded) for weights in np.eye(len(outlook.allowed))[outlook.allowed]
    ]


def member(outlook: Outlook, luck: float, bounded: bool) -> Choice:
    return max(alone(outlook, luck, bounded), key=lambda choice: (-choice.miss, choice.value))


def choose(outlook: Outlook, chooser: Chooser) -> np.ndarray:
    """What is likely to pass, or else likeliest. If nothing can, no return is given up for bounds."""
    best = chooser(outlook, LUCK, True)
    if best.miss:
        if not _judged(outlook, best.weights, 0.0, True).miss:
            return best.weights
        hopeful = (own for luck in LESS_LUCK if not (own := chooser(outlook, luck, True)).miss)
        return (next(hopeful, None) or chooser(outlook, 1.0, False)).weights
    for luck, worth in SPARE_LUCK:
        safer = chooser(outlook.warier(), luck, True)
        if not safer.miss and safer.value >= best.value - worth * abs(best.value):
            return safer.weights
    return best.weights


def contenders(outlook: Outlook, chosen: np.ndarray, single: bool, rng: np.random.Generator) -> np.ndarray:
    """Each member's share of the best choice, on average over what may be true: where episodes are best spent."""
    room = outlook.margin(chosen) + LUCK * outlook.student_margin(chosen) / 2
    shares = np.zeros(len(chosen))
    for _ in range(GUESSES * (8 if single else 1)):
        returns, means = outlook.guess(rng)
        excess = (means + room - outlook.ceilings) / outlook.units
        if single:
            misses = np.where(outlook.allowed, np.maximum(excess, 0).sum(1), np.inf)
            shares[np.lexsort([-returns, misses])[0]] += 1
        else:
            shares += best_mixture(returns, excess, outlook.allowed)
    return shares / shares.sum()
