"""Testing a policy as it is."""

from typing import Any, cast

import numpy as np

from safe_acrobot.agents.display import Display
from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.evaluation.arena import Arena
from safe_acrobot.agents.evaluation.players import MemberPlayer, ModelPlayer
from safe_acrobot.agents.limits import CostLimits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.agents.report import MemberReport, Report
from safe_acrobot.agents.settings import MAX_EPISODES
from safe_acrobot.wrappers.costs import CostKey, PerCost


def check_episodes(episodes: int) -> None:
    if not (isinstance(episodes, int | np.integer) and 1 <= episodes <= MAX_EPISODES):
        raise ValueError(f"episodes must be an integer from 1 to {MAX_EPISODES:,}, not {episodes!r}")


def having_played(member: Member, played: Episodes, arena: Arena, greedy: bool) -> Member:
    worst = (arena.judge.limits.signs * played.costs).max(0)
    return member.having_seen(dict(zip(arena.measures(greedy), worst.tolist(), strict=True)))


def tested(policy: OutputPolicy, arena: Arena, episodes: int, deterministic: bool = False) -> OutputPolicy:
    """A copy with the `report` of one test, on episodes that nothing has seen."""
    player, counts = MemberPlayer(policy, deterministic), arena.rng.multinomial(episodes, policy.chances)
    drawn, greedy = np.repeat(np.arange(len(counts)), counts), player.deterministic
    played = arena.play(player, drawn)
    limits, members, reports = arena.judge.limits, list(policy.members), []
    for index in np.flatnonzero(counts).tolist():
        own = played[drawn == index]
        costs, weight = limits.shown(limits.scores(own.costs).mean(0)), float(policy.weights[index])
        reports.append(MemberReport(members[index].round, weight, len(own), own.mean().reward, costs))
        members[index] = having_played(members[index], own, arena, greedy)
    worst = np.max(
        [members[i].worst_of(arena.measures(greedy)) for i in np.flatnonzero(policy.weights)], axis=0
    )
    policy = policy.with_members(members, policy.weights)
    policy.report = Report.of(played, arena.names, arena.judge, worst, tuple(reports), greedy)
    return policy


def report_on(policy: Any, arena: Arena, episodes: int, deterministic: bool) -> Report:
    if isinstance(policy, OutputPolicy):
        return cast(Report, tested(policy, arena, episodes, deterministic).report)
    played = arena.play(ModelPlayer(policy, deterministic), np.zeros(episodes, int))
    return Report.of(played, arena.names, arena.judge, deterministic=deterministic)


def evaluate(
    policy: Any,
    env: Any,
    episodes: int = 1000,
    cost_limits: CostLimits | None = None,
    seed: int | None = None,
    *,
    cost_key: CostKey | None = None,
    cost_discount: float | None = None,
    deterministic: bool = False,
    max_cost: PerCost | None = None,
    progress_bar: bool = True,
) -> Report:
    """Play anything with SB3's `predict` on a Gymnasium env, a Gymnasium vector env or an SB3 VecEnv.

    Actions are sampled, as in training. `cost_limits` default to the env's, and then to the policy's, as do
    `cost_key` and `cost_discount`. `max_cost` is the most that an episode can cost: with it the bounds are
    proven. The env is reset, so do not pass one that is in mid-training.
    """
    check_episodes(episodes)
    if not hasattr(policy, "predict"):
        raise TypeError(f"policy must have SB3's predict method, but it is a {type(policy).__name__}")
    discount = getattr(policy, "cost_discount", 1.0) if cost_discount is None else float(cost_discount)
    if not 0 < discount <= 1:
        raise ValueError(f"cost_discount must be above 0 and at most 1, not {discount}")
    arena = Arena(env, policy, cost_limits, seed, cost_key, max_cost, discount)
    arena.warn_if_too_few(episodes)
    with Display("evaluating", episodes, quiet=not progress_bar, patient=True) as arena.display:
        return report_on(policy, arena, episodes, deterministic)
