"""The tables of an env that has a `P`, as Gymnasium's toy text envs do, if the env keeps to them."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from scipy import sparse

from safe_acrobot import compat
from safe_acrobot.agents.exact.tabular.checks import numbers, shaped
from safe_acrobot.wrappers.lookup import wrapper_stack

# These only watch, or add to `info`. They go by name, since SB3's would load torch.
HARMLESS = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor", "AddCost"),
    *("RecordVideo", "RenderCollection", "HumanRendering"),
}
TRIES = 8  # steps from each state and action, and ten times as many resets


def time_limit(env: gym.Env) -> int | None:
    limits = [
        compat.time_limit(layer) for layer in wrapper_stack(env) if isinstance(layer, wrappers.TimeLimit)
    ]
    return min(limits, default=None)


def _check_wrappers(env: gym.Env) -> None:
    for layer in wrapper_stack(env):
        kind = type(layer)
        is_passive = (kind.step, kind.reset) == (gym.Wrapper.step, gym.Wrapper.reset)
        if isinstance(layer, gym.Wrapper) and not is_passive and kind.__name__ not in HARMLESS:
            raise ValueError(
                f"the wrapper {kind.__name__} may change what the env does, and its table P would not show that. "
                "To solve the env without it, pass env.unwrapped, and horizon for its time limit"
            )


def _check_steps(env: Any) -> None:
    """An env may have a `step` of its own over the table that it inherits."""
    if getattr(env, "fickle_passenger", False):
        raise ValueError(
            "the option fickle_passenger changes the destination in a way that the table P does not show"
        )
    if type(env).step.__module__.startswith("gymnasium.") or not hasattr(env, "s"):
        return
    for state, action, _ in np.ndindex(len(env.P), len(env.P[0]), TRIES):
        env.s = state
        after, reward, terminated = env.step(action)[:3]
        outcomes = [outcome[1:] for outcome in env.P[state][action] if outcome[0]]
        if (after, reward, terminated) not in map(tuple, outcomes):
            raise ValueError(
                f"{type(env).__name__}.step does not follow its table P: action {action} in state {state} led to "
                f"state {after} with a reward of {reward}. Make the change in P"
            )


def _start(env: Any) -> np.ndarray:
    seen = np.array([env.reset()[0] for _ in range(10 * TRIES)])
    start = getattr(env, "initial_state_distrib", np.arange(len(env.P)) == seen[0])
    if seen.ndim != 1 or seen.dtype.kind not in "iu" or not np.asarray(start)[seen].all():
        raise ValueError(
            f"{type(env).__name__}.reset gives states that no attribute initial_state_distrib shows: set it to "
            "their probabilities"
        )
    return start


def tables_of(env: gym.Env, costs: Any, count: int) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """The transitions, the rewards, the `count` costs and the start, with one more state for after the end."""
    inner: Any = copy.copy(env.unwrapped)
    if (table := getattr(inner, "P", None)) is None:
        raise ValueError(f"{type(inner).__name__} has no table P of transitions, as FrozenLake has")
    _check_wrappers(env)
    inner.np_random, inner.render_mode = np.random.default_rng(0), None
    start = _start(inner)
    _check_steps(inner)
    states = len(table)
    actions = len(table[0])
    rewards = np.zeros((states + 1, actions))
    expected = np.zeros((count, states + 1, actions))
    entries = [(1.0, states * actions + action, states) for action in range(actions)]
    for state, action in np.ndindex(states, actions):
        for chance, after, reward, terminated in table[state][action]:
            if not chance:
                continue
            entries.append((chance, state * actions + action, states if terminated else after))
            rewards[state, action] += chance * reward
            if callable(costs):
                cost = np.atleast_1d(
                    numbers(costs(state, action, after, reward, terminated), "costs(...)", np.inf)
                )
                expected[:, state, action] += chance * shaped(cost, (count,), "costs(...)", "(K,)")
    if not callable(costs):
        given = np.array(numbers(costs, "costs", np.inf), ndmin=3)
        expected[:, :-1] = shaped(given, (count, states, actions), "costs", "(K, S, A)")
    chances, sources, targets = zip(*entries, strict=True)
    rows = sparse.csr_array((chances, (sources, targets)), shape=(rewards.size, states + 1))
    return rows, rewards, expected, np.append(start, 0)
