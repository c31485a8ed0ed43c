"""A constrained Acrobot, and velocity and navigation tasks. Importing this registers them with Gymnasium."""

import pkgutil

import gymnasium

# In a checkout this folder shadows the installed package, which also holds the other three folders.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

for _id, _task in [("SafeAcrobot-v0", "paper"), ("SafeAcrobotReference-v0", "reference")]:
    gymnasium.register(
        _id,
        entry_point="safe_acrobot.acrobot.env:without_time_limit",
        vector_entry_point="safe_acrobot.acrobot.vector_env:SafeAcrobotVectorEnv",
        max_episode_steps=500,
        kwargs={"task": _task},
    )

for _robot in "Hopper", "HalfCheetah", "Swimmer", "Walker2d", "Ant":
    gymnasium.register(
        f"Safe{_robot}Velocity-v0",
        entry_point="safe_acrobot.velocity.env:make",
        vector_entry_point="safe_acrobot.velocity.vector_env:VelocityVectorEnv",
        max_episode_steps=1000,
        kwargs={"robot": _robot},
    )

for _robot in "Point", "Car":
    for _task, _steps in [("Goal1", 1000), ("Goal2", 1000), ("Circle1", 500)]:
        gymnasium.register(
            f"Safe{_robot}{_task}-v0",
            entry_point="safe_acrobot.navigation.env:NavigationEnv",
            vector_entry_point="safe_acrobot.navigation.vector_env:NavigationVectorEnv",
            max_episode_steps=_steps,
            kwargs={"robot": _robot, "task": _task},
        )
