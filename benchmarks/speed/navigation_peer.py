"""Times Safety-Gymnasium for ratios.py: `navigation_peer.py TASK`, under the peer's own Python.

For each line on standard input it plays the start of two new episodes, and prints the seconds for a step.
Resets are slow there, and are not counted.
"""

import sys
import time

import numpy as np

EPISODES = 2
STEPS = 250
HELD_STEPS = 25  # an action is held, so that the robots get somewhere and meet vases


def actions(rng: np.random.Generator, n_envs: int) -> np.ndarray:
    """Random actions of shape (STEPS, n_envs, 2)."""
    return np.repeat(rng.uniform(-1, 1, (STEPS // HELD_STEPS, n_envs, 2)), HELD_STEPS, axis=0)


if __name__ == "__main__":
    import safety_gymnasium

    env = safety_gymnasium.make(f"Safety{sys.argv[1]}-v0")
    env.reset(seed=0)
    generator = np.random.default_rng(0)
    print("ready", flush=True)
    for _ in sys.stdin:
        seconds = 0.0
        for episode in actions(generator, EPISODES).swapaxes(0, 1):
            env.reset()
            started = time.perf_counter()
            for action in episode:
                env.step(action)
            seconds += time.perf_counter() - started
        print(seconds / (EPISODES * STEPS), flush=True)
