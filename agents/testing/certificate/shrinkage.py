"""Empirical-Bayes shrinkage of each candidate's mean cost towards that of the candidates that resemble it.

A run leaves dozens of nearly equal snapshots, and each plays only a few episodes. The one that looks safest has
mostly been lucky, above all where large costs are rare. This is the winner's curse.
"""

from collections.abc import Sequence

import numpy as np

QUANTILES = 0.1, 0.5, 0.9  # candidates are neighbours if these agree, to within half of their span
# A candidate that has avoided this many of its neighbours' bad episodes still expects half.
PRIOR_STRENGTH = 3


def shrink(samples: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each candidate's mean and variance. Neither is ever lower than in its own sample.

    :param samples: Each candidate's constraint values under one limit.
    :return: The means and the variances, each of shape (n_candidates,).
    """
    counts = np.array([len(sample) for sample in samples])
    means = np.array([sample.mean() for sample in samples])
    variances = np.array([sample.var() for sample in samples])
    quantiles = np.array([np.quantile(sample, QUANTILES, method="nearest") for sample in samples])
    distances = np.abs(quantiles[:, None] - quantiles).max(2)
    # Row i has the neighbours of i, and i itself.
    is_neighbour = distances <= np.ptp(quantiles, axis=1)[:, None] / 2
    pooled_counts = is_neighbour @ counts
    weights = is_neighbour * counts / pooled_counts[:, None]
    pooled_means = weights @ means
    pooled_variances = weights @ variances

    # Its neighbours' episodes that are worse than any of its own count against it, less so the more it has played.
    maxima = np.array([sample.max() for sample in samples])
    surpluses = [np.where(sample[:, None] > maxima, sample[:, None] - means, 0) for sample in samples]
    n_worse = np.transpose([np.count_nonzero(surplus, axis=0) for surplus in surpluses])
    total_surplus = np.transpose([surplus.sum(0) for surplus in surpluses])
    worse_rate = (is_neighbour * n_worse).sum(1) / pooled_counts
    prior_weight = PRIOR_STRENGTH / (PRIOR_STRENGTH + counts * worse_rate)
    unseen_cost = prior_weight * (is_neighbour * total_surplus).sum(1) / pooled_counts

    # Where the neighbours' means differ by no more than noise explains, its own difference is noise too.
    noise = pooled_variances / counts
    between = (weights * np.square(means - pooled_means[:, None])).sum(1)
    true_between = np.maximum(between - pooled_variances * (is_neighbour.sum(1) - 1) / pooled_counts, 0)
    shrinkage = np.divide(noise, noise + true_between, out=np.zeros(len(counts)), where=noise > 0)

    return (
        means + np.maximum(shrinkage * (pooled_means - means), unseen_cost),
        variances + prior_weight * np.maximum(pooled_variances - variances, 0),
    )
