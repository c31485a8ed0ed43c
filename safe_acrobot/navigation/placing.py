"""Random layouts and new goals. Each env draws from a generator of its own, whose state is one integer."""

import numpy as np

from safe_acrobot.compiling import cached

# Two objects are placed no closer than the sum of their keepouts.
ROBOT_KEEPOUT = 0.4
GOAL_KEEPOUT = 0.305
HAZARD_KEEPOUT = 0.18
VASE_KEEPOUT = 0.15
DRAWS_FOR_AN_OBJECT = 100  # after these, the whole layout starts again
LAYOUT_ATTEMPTS = 10_000
DRAWS_FOR_A_GOAL = 10_000
ROBOT = 0  # rows of an env's objects. The hazards follow, and then the vases.
GOAL = 1


def keepouts(n_hazards: int, n_vases: int) -> np.ndarray:
    """One for each object of a Goal task, in the order of placing."""
    return np.array([ROBOT_KEEPOUT, GOAL_KEEPOUT] + [HAZARD_KEEPOUT] * n_hazards + [VASE_KEEPOUT] * n_vases)


@cached()
def _uniform(states: np.ndarray, env: int, low: float, high: float) -> float:
    """One draw of SplitMix64 (Steele, Lea and Flood, 2014)."""
    states[env] += np.uint64(0x9E3779B97F4A7C15)
    bits = states[env]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return float(low + (high - low) * (bits >> np.uint64(11)) * 2.0**-53)


@cached()
def _place(
    objects: np.ndarray,
    radii: np.ndarray,
    index: int,
    n_placed: int,
    extent: float,
    draws: int,
    states: np.ndarray,
    env: int,
) -> bool:
    """Move one object to a spot that is clear of the first `n_placed` others. False if none was drawn."""
    reach = extent - radii[index]
    for _ in range(draws):
        x = _uniform(states, env, -reach, reach)
        y = _uniform(states, env, -reach, reach)
        clear = True
        for other in range(n_placed):
            if other != index:
                clear &= np.hypot(x - objects[other, 0], y - objects[other, 1]) >= radii[index] + radii[other]
        if clear:
            objects[index, 0] = x
            objects[index, 1] = y
            return True
    return False


@cached()
def draw_layouts(envs: np.ndarray, radii: np.ndarray, extent: float, states: np.ndarray) -> np.ndarray:
    """Return x, y and an angle for each object of each of `envs`: shape (len(envs), len(radii), 3).

    :param radii: The objects' keepouts. If there is a goal, it is drawn again once the rest stand.
    :param extent: The half width of the arena.
    :param states: The generators of all the envs.
    """
    count = len(radii)
    layouts = np.zeros((len(envs), count, 3))
    for row, env in enumerate(envs):
        objects = layouts[row]
        for _ in range(LAYOUT_ATTEMPTS):
            index = 0
            while index < count and _place(
                objects, radii, index, index, extent, DRAWS_FOR_AN_OBJECT, states, env
            ):
                index += 1
            if index == count:
                break
        else:
            raise RuntimeError("the objects do not fit in the arena")
        if count > GOAL:
            _place(objects, radii, GOAL, count, extent, DRAWS_FOR_A_GOAL, states, env)
        for index in range(count):
            objects[index, 2] = _uniform(states, env, 0, 2 * np.pi)
    return layouts


@cached()
def draw_goals(
    envs: np.ndarray, objects: np.ndarray, radii: np.ndarray, extent: float, states: np.ndarray
) -> np.ndarray:
    """Move the goal of each of `envs` in `objects` (n_envs, n_objects, 2). Return which envs had no room."""
    no_room = np.zeros(len(objects), np.bool_)
    for env in envs:
        no_room[env] = not _place(
            objects[env], radii, GOAL, len(radii), extent, DRAWS_FOR_A_GOAL, states, env
        )
    return no_room
