"""The check that the `mujoco` extra is installed."""

import importlib.util

import gymnasium


def require_mujoco(tasks: str) -> None:
    """Raise one line that says what to install, unless a recent MuJoCo is there.

    :param tasks: The family of tasks that needs it, for the message.
    """
    if importlib.util.find_spec("mujoco") is None or importlib.util.find_spec("mujoco.batch") is None:
        raise gymnasium.error.DependencyNotInstalled(
            f'the {tasks} tasks need MuJoCo 4.2 or later: pip install "safe-acrobot[mujoco]"'
        )
