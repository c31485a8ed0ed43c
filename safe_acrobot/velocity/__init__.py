"""The velocity tasks: Gymnasium's v4 robots, with a cost for each step above a speed."""

import importlib.util

import gymnasium

if importlib.util.find_spec("mujoco") is None or importlib.util.find_spec("mujoco.batch") is None:
    raise gymnasium.error.DependencyNotInstalled(
        'the velocity tasks need MuJoCo 4.2 or later: pip install "safe-acrobot[mujoco]"'
    )
