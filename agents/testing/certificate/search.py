"""How the episodes of the selection are spent, for a mixture and for a single network.

The budget is split into equal phases. The first is shared evenly among the candidates. Each later one gives more
of its episodes to the selection as it stands. A budget of steps has some to spare, for candidates that look better
and have played too little to be trusted.
"""

import warnings

import numpy as np

from safe_acrobot.agents.constraints.limits import Limits, snapped
from safe_acrobot.agents.policy.export.distillation import (
    StateBuffer,
    average_parameters,
    can_distill,
    distill,
)
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.testing.certificate import selection
from safe_acrobot.agents.testing.certificate.candidates import Candidates, apportion
from safe_acrobot.agents.testing.certificate.estimates import Estimates
from safe_acrobot.agents.testing.certificate.selection import Z_SCORE
from safe_acrobot.agents.testing.evaluation.evaluator import EndlessEpisodeError, Evaluator, OutOfStepsError

PHASES = 4  # after the first
LARGEST_STEP_SHARE = 0.5  # of a budget of steps: the selection is stopped here
CLEARLY_WITHIN = 0.25  # of a limit


def _selector(single: bool) -> selection.Selector:
    return selection.best_candidate if single else selection.best_mixture


def _play_phase(candidates: Candidates, count: int, single: bool, exploitation: float) -> None:
    """Play `count` episodes, of which the fraction `exploitation` go to the present selection."""
    if count:
        estimates = candidates.estimates()
        selected = _selector(single)(estimates, Z_SCORE, with_bounds=True).weights
        if single and not candidates.has_step_budget:
            # Under a risk, the network that has played most looks safest, and would keep all the episodes. With none
            # to spare, only a safe bet is worth them.
            challenger = selection.challenger(estimates, selected, estimates.is_far_from_thresholds)
            selected = selected if challenger is None else np.eye(len(selected))[challenger]
        candidates.play(apportion(exploitation * selected + (1 - exploitation) / len(selected), count))


def _finish(candidates: Candidates, single: bool) -> np.ndarray:
    """Spend the rest of the budget, and select."""
    for phase in range(PHASES):
        _play_phase(candidates, candidates.portion(1 / (PHASES - phase)), single, (phase + 1) / (PHASES + 1))
    while True:
        estimates = candidates.estimates()
        weights = selection.select(estimates, _selector(single))
        count = candidates.spare_portion()
        if not count or (challenger := selection.challenger(estimates, weights)) is None:
            return weights
        candidates.play(np.full(count, challenger))


def select_mixture(candidates: Candidates) -> np.ndarray:
    """The weights of the candidates in the mixture that is to be tested, which may be one network."""
    weights = _finish(candidates, single=False)
    return selection.single_if_as_good(candidates.estimates(), weights)


def _interpolations(estimates: Estimates, members: list[Member]) -> list[Member]:
    """Networks between the best candidate that would pass and a better one that would not, near where passing ends."""
    best = selection.best_candidate(estimates, Z_SCORE, with_bounds=True)
    slack = -estimates.violation(best.weights, estimates.bound_width(best.weights), Z_SCORE).max(initial=-1)
    riskier = [
        candidate
        for candidate in selection.each_candidate(estimates, Z_SCORE, with_bounds=True)
        if candidate.mean_return > best.mean_return and candidate.violation
    ]
    if slack <= 0 or not riskier:
        return []
    other = max(riskier, key=lambda each: (each.mean_return - best.mean_return) / (slack + each.violation))
    crossing = float(np.clip(slack / (slack + other.violation), 0.15, 0.7))
    return [
        average_parameters(members, best.weights + fraction * (other.weights - best.weights))
        for fraction in (0.6 * crossing, 1.1 * crossing)
    ]


def _add_candidates(candidates: Candidates, members: list[Member], count: int) -> None:
    """Add those of `members` that are new, and share `count` episodes among them."""
    known = {member.fingerprint() for member in candidates.members} | candidates.endless
    by_fingerprint = {member.fingerprint(): member for member in members}
    new = [member for fingerprint, member in by_fingerprint.items() if fingerprint not in known][: count // 2]
    if new:
        first_new = len(candidates.members)
        candidates.members += new
        candidates.play(first_new + apportion(np.ones(len(new)), count))


def select_single(candidates: Candidates, trained_average: Member) -> np.ndarray:
    """One-hot weights for the network that is to be tested.

    The members are joined by the best mixture distilled, and by averages of their parameters.

    :param candidates: The candidates so far.
    :param trained_average: The average of the members' parameters under the weights of training.
    """
    policy = candidates.policy
    fraction = 1 / (PHASES + 1)  # of the episodes that are left, for each step below
    even_shares = np.full(len(candidates.members), 1 / len(candidates.members))
    candidates.play(apportion(even_shares, candidates.portion(fraction / 2)))
    weights = selection.select(candidates.estimates(), selection.best_mixture)
    new = [average_parameters(candidates.members, weights), trained_average]
    count = candidates.portion(fraction)
    if count and np.count_nonzero(weights) > 1 and can_distill(policy.spec, new[0]):
        states = StateBuffer(policy.batched, candidates.evaluator.rng)
        drawn = apportion(weights, count)
        candidates.play(drawn, states.on_step)
        episode_weights = weights / np.maximum(np.bincount(drawn, minlength=len(weights)), 1)
        new.insert(0, distill(policy.spec, candidates.members, new[0], states, episode_weights))
    for _ in range(PHASES - 1):
        estimates = candidates.estimates()
        average = average_parameters(
            candidates.members, selection.best_mixture(estimates, Z_SCORE, with_bounds=True).weights
        )
        _add_candidates(
            candidates,
            [*new, *_interpolations(estimates, candidates.members), average],
            candidates.portion(fraction),
        )
        new = []
    return _finish(candidates, single=True)


def _select(candidates: Candidates, single: bool) -> np.ndarray:
    policy = candidates.policy
    while True:
        try:
            candidates.start(1 / (PHASES + 1))
            if len(candidates.members) == 1:
                return np.ones(1)
            if single:
                return select_single(candidates, average_parameters(policy.members, policy.probabilities))
            return select_mixture(candidates)
        except EndlessEpisodeError:
            if all(member.fingerprint() in candidates.endless for member in policy.members):
                raise


def select(
    policy: OutputPolicy, evaluator: Evaluator, episodes: int, single: bool, share: float = 1.0
) -> OutputPolicy:
    """The policy to test, on this `share` of the budget. A member that never ends an episode is left out."""
    candidates = Candidates(policy, evaluator, episodes, share)
    max_steps = evaluator.max_steps
    evaluator.max_steps = share * LARGEST_STEP_SHARE * max_steps
    try:
        weights = _select(candidates, single)
    except OutOfStepsError:
        # Episodes were longer than expected, so the choice rests on those that have ended.
        del candidates.members[len(candidates.samples) :]
        if candidates.samples:
            weights = selection.select(candidates.estimates(), _selector(single))
        else:
            candidates.members = [min(policy.members, key=_rank_in_training)]
            weights = np.ones(1)
    finally:
        evaluator.max_steps = max_steps
    if share == 1 and len(candidates.samples) > 1:
        _warn_of_unreached_limits(candidates)
    return policy.with_members(candidates.members, weights).reweighted(weights)


def _warn_of_unreached_limits(candidates: Candidates) -> None:
    """Of one that the run was not trained for. For its own, the report's advice to train for longer is right."""
    setup = candidates.evaluator.evaluation_setup
    limits, trained = setup.limits, setup.setup.cost_limits
    lowest = np.min([limits.constraint_values(sample.costs).mean(0) for sample in candidates.samples], 0)
    for k in np.flatnonzero(snapped(lowest, limits.constraint_limits) > limits.constraint_limits).tolist():
        if trained is not None and limits.each[k] not in Limits(trained).each:
            warnings.warn(
                f"no snapshot of this run reaches {limits.each[k]} on {setup.reader.names[k]}: the best had "
                f"{limits.for_user(lowest)[k]:.4g}. Train with that limit, or with a limit_range that includes it.",
                LimitWarning,
                stacklevel=4,
            )


def _rank_in_training(member: Member) -> tuple[float, float]:
    """The best return among those that were clearly within the limits comes first."""
    excess = np.inf if member.trained_excess is None else member.trained_excess
    return max(excess, -CLEARLY_WITHIN), -(member.trained_return or 0.0)
