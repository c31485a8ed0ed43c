"""What an env's structure and seeding say about whether its episodes can be independent."""

from collections import Counter
from collections.abc import Iterator, Sized
from typing import Any

import gymnasium as gym
import numpy as np

from safe_acrobot.wrappers.batches import mapped
from safe_acrobot.wrappers.lookup import wrapper_stack
from safe_acrobot.wrappers.workers import local_envs

AGENT_LISTS = "possible_agents", "agents"
AGENT_COUNTS = "n_agents", "num_agents"
SEARCH_DEPTH = 5  # of attributes, from a vector env down to a world
MOST_OBJECTS = 2000  # so that the search is quick in a large simulator


def _objects_under(root: object) -> Iterator[Any]:
    """The objects with attributes that can be reached from `root`, nearest first."""
    seen = {id(root)}
    queue: list[tuple[Any, int]] = [(root, 0)]
    for value, depth in queue:
        if isinstance(value, list | tuple):
            children = list(value[:MOST_OBJECTS])
        else:
            yield value
            children = list(vars(value).values())
        for child in children if depth < SEARCH_DEPTH else ():
            holds_more = isinstance(child, list | tuple) or hasattr(type(child), "step")
            if holds_more and id(child) not in seen and len(seen) < MOST_OBJECTS:
                seen.add(id(child))
                if isinstance(child, list | tuple) or hasattr(child, "__dict__"):
                    queue.append((child, depth + 1))


def _worlds_under(root: object) -> dict[int, tuple[str, int]]:
    """By id: the class and the number of agents of each object that can be stepped and has several."""
    worlds = {}
    for each in _objects_under(root):
        attributes = {**vars(type(each)), **vars(each)}
        counts = [len(attributes[name]) for name in AGENT_LISTS if isinstance(attributes.get(name), Sized)]
        counts += [attributes[name] for name in AGENT_COUNTS if isinstance(attributes.get(name), int)]
        if max(counts, default=0) > 1:
            worlds[id(each)] = type(each).__name__, max(counts)
    return worlds


def _shared_world(env: Any) -> str | None:
    if envs := local_envs(env):
        if len({id(each.unwrapped) for each in envs}) < len(envs):
            return type(envs[0].unwrapped).__name__
        first, second = (_worlds_under(each.unwrapped) for each in (envs * 2)[:2])
        return next((first[key][0] for key in first if key in second and len(envs) > 1), None)
    base = [layer for layer in wrapper_stack(env) if not isinstance(layer, gym.Env)][-1]
    agents = Counter[str]()
    for name, count in _worlds_under(base).values():
        agents[name] += count
    for layer in wrapper_stack(env):  # SuperSuit keeps its worlds in other processes
        inner = vars(layer).get("venv")
        if (
            type(inner).__module__.startswith("supersuit.")
            and len(vars(inner).get("pipes", [0] * env.num_envs)) < env.num_envs
        ):
            return type(inner).__name__
    return next((name for name, count in agents.items() if count == env.num_envs), None)


def refuse_shared_world(env: Any) -> None:
    """Raise if the rows of a vector env are the agents of one world, whose episodes succeed or fail together."""
    if (name := _shared_world(env)) is not None:
        raise ValueError(
            f"the envs of this batch are agents that share a world ({name}), so their episodes are not independent. "
            "Test an env in which one episode is one whole game, with the cost of all its agents."
        )


def _state_after_reset(env: gym.Env, seed: int | None) -> dict[Any, Any]:
    """The first observation, and the numbers that the env's layers hold, in a form that can be compared."""
    state = {"start": mapped(lambda part: np.asarray(part).tobytes(), env.reset(seed=seed)[0])}
    return state | {
        (depth, name): np.asarray(value).tobytes()
        for depth, layer in enumerate(wrapper_stack(env))
        for name, value in vars(layer).items()
        if isinstance(value, int | float | np.number | np.ndarray) and "np_random" not in name
    }


def needs_new_seeds(env: gym.Env, seeds: list[int]) -> bool:
    """Whether one env may replay a scenario unless each episode gets a seed of its own. It resets the env thrice.

    That is so if its start, or anything else that follows from its seed, is the same after a reset with no seed.
    An env that a seed sends back to the start of its data must get none.
    """
    layers = list(wrapper_stack(env))
    strict = [depth for depth, layer in enumerate(layers) if vars(layer).get("allow_early_resets") is False]
    try:
        first, again, other = (
            _state_after_reset(layers[max(strict, default=-1) + 1], seed)
            for seed in (seeds[0], None, seeds[1])
        )
    except Exception:  # some envs take only small seeds, or none
        return False
    repeats = {name for name in first if first[name] == again.get(name)}
    follows_seed = {name for name in first if first[name] != other.get(name)}
    is_rewound = bool(first.keys() - repeats - follows_seed)
    return not is_rewound and ("start" in repeats or bool(repeats & follows_seed))
