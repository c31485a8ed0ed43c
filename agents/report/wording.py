"""A report in the user's words."""

import math
from typing import Any

from safe_acrobot.agents.constraints.limits import Limit
from safe_acrobot.agents.report.bounds import CONFIDENCE, SEEN_EPISODES
from safe_acrobot.agents.report.parts import LimitReport

NOUNS = {
    "sum": "sum",
    "mean": "average per step",
    "max": "peak",
    "min": "lowest value",
    "last": "final value",
}
MUCH_UNUSED = 0.25  # of a limit
CEILING_SOURCES = {
    "given": "max_cost",
    "declared": "the env's max_step_cost and time limit",
    "derived": "a cost that is a bool, and the time limit",
}


def exact(value: float) -> str:
    """A number that the user gave, with all of its digits."""
    return f"{value:.14g}"


def apart(target: float, *values: float, digits: int = 4) -> list[str]:
    """The target exactly, and the values to enough digits that each is seen on its own side of the target."""
    shown = float(exact(target))
    values = tuple(shown if value == target else value for value in values)
    while digits < 17 and any(
        (float(f"{value:.{digits}g}") < shown, float(f"{value:.{digits}g}") > shown)
        != (value < shown, value > shown)
        for value in values
    ):
        digits += 1
    return [exact(target), *(f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}" for value in values)]


def event(limit: Limit) -> str:
    """An episode that is out of range."""
    return f"the {NOUNS[limit.of]} {'passed' if limit.sign > 0 else 'was under'} {exact(limit.threshold)}"


def quantity(limit: Limit) -> str:
    """What the limit is on."""
    if limit.risk is not None:
        return f"fraction of episodes in which {event(limit)}"
    return f"the {NOUNS[limit.of]}" + (" (lower limit)" if limit.sign < 0 else "")


def _percent(fraction: float) -> str:
    """Never 0% for some, nor 100% for not all."""
    return f"{apart(100 * round(fraction), 100 * fraction, digits=2)[1]}%"


def _finding(result: LimitReport) -> str:
    limit = result.limit
    if limit.risk is not None and math.isfinite(limit.threshold):
        target, estimate, bound = apart(
            100 * result.target, 100 * result.estimate, 100 * result.bound, digits=2
        )
        return f"{event(limit)} in {estimate}% of episodes; at most {bound}%, against {target}%"
    target, estimate, bound = apart(result.target, result.estimate, result.bound)
    if limit.is_plain:
        text = f"mean {estimate}, upper bound {bound}, limit {target}"
    else:
        side = "at most" if limit.sign > 0 else "at least"
        text = f"the {NOUNS[limit.of]} was {estimate} on average; {side} {bound}, against {target}"
    beyond = "over" if limit.sign > 0 else "under"
    return f"{text}; {_percent(result.share_out_of_range)} of single episodes are {beyond} it"


def assumption(result: LimitReport, episodes: int) -> list[str]:
    if not math.isfinite(result.target) or result.limit.risk is not None or math.isnan(result.worst):
        return []
    worse = "more" if result.limit.sign > 0 else "less"
    if result.proven:
        kind = result.ceiling_kind or "given"
        ceiling = result.worst if result.ceiling is None else result.ceiling
        value = exact(ceiling) if kind == "given" else f"{ceiling:.6g}"
        return [f"    {kind.capitalize()}: no episode has {worse} than {value} ({CEILING_SOURCES[kind]})."]
    unseen = f"up to {100 * (1 - (1 - CONFIDENCE) ** (1 / episodes)):.2g}% of episodes could be worse and go unseen"
    if result.worst == result.estimate == 0:
        return [f"    This cost was never seen, so its size is unknown. Assumed: it stays 0, but {unseen}."]
    if result.assumed_worst is not None:
        basis = f"going by the worst seen, {result.worst:.4g}"
        return [
            f"    Assumed: no episode has {worse} than {result.assumed_worst:.4g}, {basis}, but {unseen}."
        ]
    return [f"    Assumed: no episode has {worse} than {result.worst:.4g}, the worst seen, but {unseen}."]


def unused(result: LimitReport) -> list[str]:
    """A multiplier above 0 says that the limit costs return, so the best policy would use all of it."""
    size = abs(result.target)
    if not (result.was_binding and result.met and 0 < MUCH_UNUSED * size <= -result.excess):
        return []
    if abs(result.bound - result.target) < -result.excess / 2:
        advice = "The test needed most of that room: a larger one may certify a higher return."
    else:
        advice = "Training may have overshot: a longer run, or another seed, may earn more."
    return [
        f"    {-result.excess / size:.0%} of this limit is unused, though its multiplier was above 0. {advice}"
    ]


def findings(limits: dict[str, LimitReport], episodes: int) -> list[str]:
    """What was found and assumed for each limit."""
    return [
        line
        for name, result in limits.items()
        for line in (f"  {name}: {_finding(result)}", *assumption(result, episodes), *unused(result))
    ]


def _with_seen_ceilings(limits: dict[str, LimitReport]) -> list[LimitReport]:
    return [result for result in limits.values() if math.isfinite(result.target) and not result.proven]


def met(limits: dict[str, LimitReport], episodes: int, identical: bool) -> str:
    """The verdict on limits that are all met."""
    seen = _with_seen_ceilings(limits)
    if identical:
        return (
            f"All {episodes:,} episodes were identical. The limits are met on that one episode, which says nothing "
            "of any other."
        )
    if any(result.ceiling_kind is None for result in seen):
        return "The limits are met by an earlier version's approximate bounds, which can miss a rare, costly episode."
    return f"The limits are met, with {CONFIDENCE:.0%} confidence" + (
        ", if what was assumed holds." if seen else "."
    )


def _violation(name: str, result: LimitReport) -> str:
    if result.excess > 0 and result.limit.risk is not None:
        return f"{name} is over its risk by {100 * result.excess:.3g}% of episodes"
    if result.excess > 0:
        return f"{name} is {'over' if result.limit.sign > 0 else 'under'} its limit by {result.excess:.4g}"
    if result.limit.sign * (result.bound - result.target) <= 0 and result.limit.risk is None:
        return f"{name} has too few episodes for a ceiling that was only seen"
    return f"{name} is too close to its limit to tell from these episodes"


def not_met(limits: dict[str, LimitReport]) -> str:
    """The verdict on limits of which some are not."""
    verdict = "NOT met" if any(result.excess > 0 for result in limits.values()) else "NOT shown to be met"
    violations = [_violation(name, result) for name, result in limits.items() if not result.met]
    return f"The limits are {verdict}: {'; '.join(violations)}."


def advice(
    limits: dict[str, LimitReport], episodes: int, needed: int | None, steps: int | None, sequential: bool
) -> str:
    """What to do next about limits that are not met."""
    if any(result.excess > 0 for result in limits.values()):
        return "Train for longer, or loosen the limits."
    if needed is None:
        text = "More episodes would not settle it: train to a tighter limit."
    elif sequential:
        text = f"About {needed:,} episodes in all would settle it: extend this test by about {steps or 0:,} steps."
    else:
        text = (
            f"A test of about {needed:,} episodes"
            + (f", or {steps:,} steps," if steps else "")
            + " would settle it."
        )
    if any(not result.met for result in _with_seen_ceilings(limits)):
        fewest = f" It then needs no minimum of {SEEN_EPISODES} episodes." if episodes < SEEN_EPISODES else ""
        text += f" Or give max_cost, or use Limit(..., risk=...), which make the bound exact.{fewest}"
    return text


def of_scenarios(verdicts: dict[str, str | None]) -> str:
    """`verdicts` has that of each scenario in which the limits are met, and None for the others."""
    if missed := [name for name, verdict in verdicts.items() if verdict is None]:
        return f"The limits are NOT shown to be met in {len(missed)} of {len(verdicts)} scenarios: {', '.join(missed)}."
    if len(set(verdicts.values())) == 1:
        return f"In every scenario: {next(iter(verdicts.values()))}"
    return " ".join(f"In {name}: {verdict}" for name, verdict in verdicts.items())


def is_better(baseline: Any) -> bool:
    """Whether a baseline's report shows that it meets the limits, and earns more than the policy."""
    return bool(baseline.feasible and baseline.return_difference[2] < 0)


def comparison(name: str, baseline: Any) -> str:
    """Of the policy with a baseline, from the baseline's report."""
    difference, low, high = baseline.return_difference
    is_over = any(part.excess > 0 for part in baseline.limits.values())
    state = "meets" if baseline.feasible else "breaks" if is_over else "is not shown to meet"
    gap = f"The policy's return minus its return is {difference:.4g} (95% interval {low:.4g} to {high:.4g})."
    if is_better(baseline):
        return f"The baseline {name} meets the limits and EARNS MORE than the policy: {baseline.mean_return:.4g}. {gap}"
    return f"The baseline {name} {state} the limits, and earns {baseline.mean_return:.4g}. {gap}"
