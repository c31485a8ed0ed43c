"""How the episodes that go into the choice are spent, for a mixture and for a single network."""

import numpy as np

from safe_acrobot.agents.certificate import choice
from safe_acrobot.agents.certificate.distil import Visits, blend, can_distil, distil
from safe_acrobot.agents.certificate.outlook import Outlook
from safe_acrobot.agents.certificate.survey import Survey, apportion
from safe_acrobot.agents.output_policy.member import Member

# Each is a share of the episodes that are left by then.
MIXTURE_FIRST, MIXTURE_PHASES = 0.3, (1 / 4, 1 / 3, 1 / 2, 1)
SINGLE_FIRST, SINGLE_SECOND, OCCUPANCY = 0.2, 0.12, 0.15
NEWCOMERS, SINGLE_PHASES = (0.25, 0.2, 0.2), (1 / 3, 1 / 2, 1)


def _race(survey: Survey, phases: tuple[float, ...], single: bool, last: bool = True) -> np.ndarray:
    """Episodes go first to all that may turn out best, and more and more to the choice as it stands."""
    chooser = choice.member if single else choice.mixture
    for phase, share in enumerate(phases, 1):
        if count := survey.portion(share):
            outlook = survey.outlook()
            chosen, settled = chooser(outlook, choice.LUCK, True).weights, last * phase / (len(phases) + 1)
            contenders = choice.contenders(outlook, chosen, single, survey.arena.rng)
            survey.play(apportion(settled * chosen + (1 - settled) * contenders, count))
    return choice.choose(survey.outlook(), chooser)


def best_mixture(survey: Survey) -> np.ndarray:
    return _race(survey, MIXTURE_PHASES, single=False)


def _between(outlook: Outlook, members: list[Member]) -> list[Member]:
    """Blends of the best member that would pass and a better one that would not, near where passing ends."""
    each, best = choice.alone(outlook, choice.LUCK, True), choice.member(outlook, choice.LUCK, True)
    slack = -outlook.shortfall(best.weights, outlook.margin(best.weights), choice.LUCK).max(initial=-1)
    bolder = [own for own in each if own.value > best.value and own.miss]
    if slack <= 0 or not bolder:
        return []
    rival = max(bolder, key=lambda own: (own.value - best.value) / (slack + own.miss))
    share = float(np.clip(slack / (slack + rival.miss), 0.15, 0.7))
    return [
        blend(members, best.weights + t * (rival.weights - best.weights)) for t in (0.6 * share, 1.1 * share)
    ]


def _try_out(survey: Survey, newcomers: list[Member], share: float) -> None:
    known = {member.fingerprint() for member in survey.members}
    count = survey.portion(share)
    fresh = [member for key, member in {m.fingerprint(): m for m in newcomers}.items() if key not in known]
    if fresh := fresh[: count // 2]:
        first = len(survey.members)
        survey.members += fresh
        survey.play(first + apportion(np.ones(len(fresh)), count))


def best_single(survey: Survey, trained: Member) -> np.ndarray:
    """The members are joined by blends of them and by the mixture distilled. `trained` is training's own blend."""
    policy, weights = survey.policy, _race(survey, (SINGLE_SECOND,), single=False, last=False)
    newcomers = [blend(survey.members, weights), trained]
    if (
        np.count_nonzero(weights) > 1
        and can_distil(policy, newcomers[0])
        and (count := survey.portion(OCCUPANCY))
    ):
        visits, drawn = Visits(policy, survey.arena.rng), apportion(weights, count)
        survey.play(drawn, visits.watch)
        each = weights / np.maximum(np.bincount(drawn, minlength=len(weights)), 1)
        newcomers.insert(0, distil(policy, survey.members, newcomers[0], visits, each))
    for share in NEWCOMERS:
        outlook = survey.outlook()
        mixed = blend(survey.members, choice.mixture(outlook, choice.LUCK, True).weights)
        _try_out(survey, [*newcomers, *_between(outlook, survey.members), mixed], share)
        newcomers = []
    return _race(survey, SINGLE_PHASES, single=True)
