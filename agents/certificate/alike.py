"""What a member's few episodes leave unshown, going by the members whose ordinary episodes are like its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

ORDINARY = 0.1, 0.5, 0.9  # quantiles. Members are alike if these agree, within half their span.
KINSHIP = 3  # a member that has gone without this many of the excesses of its like is held to half of them


class Borrowed(NamedTuple):
    """One value for each member."""

    luck: np.ndarray  # how much of its low mean is likely to be chance
    variance: np.ndarray  # with the rare excesses that its like have shown


def borrowed(scores: Sequence[np.ndarray]) -> Borrowed:
    """From each member's scores on one limit. Both are empirical Bayes estimates, and neither flatters."""
    counts = np.array([len(own) for own in scores])
    means, variances = np.array([(own.mean(), own.var()) for own in scores]).T
    ordinary = np.array([np.quantile(own, ORDINARY, method="nearest") for own in scores])
    reach = np.ptp(ordinary, axis=1) / 2
    alike = np.abs(ordinary[:, None] - ordinary).max(2) <= reach[:, None]
    total = alike @ counts
    shares = alike * counts / total[:, None]

    # The longer a member goes without the excesses that its like have shown, the less they count against it.
    tops = np.array([own.max() for own in scores])
    beyond = [np.where(own[:, None] > tops, own[:, None] - means, 0) for own in scores]
    rate, size = (
        (alike * np.transpose(sums)).sum(1) / total
        for sums in ([np.count_nonzero(own, axis=0) for own in beyond], [own.sum(0) for own in beyond])
    )
    trust, pooled = KINSHIP / (KINSHIP + counts * rate), shares @ variances
    variance = variances + trust * np.maximum(pooled - variances, 0)

    # Where the means of its like differ by no more than chance explains, so does its own.
    centre, noise = shares @ means, pooled / counts
    between = (shares * np.square(means - centre[:, None])).sum(1)
    real = np.maximum(between - pooled * (alike.sum(1) - 1) / total, 0)
    chance = np.divide(noise, noise + real, out=np.zeros(len(counts)), where=noise > 0)
    return Borrowed(np.maximum(chance * (centre - means), trust * size), variance)
