"""A constrained Acrobot and the velocity tasks, for Gymnasium. Importing this package registers them."""

import pkgutil

import gymnasium

# In a checkout this folder shadows the installed package, which also holds the other three folders.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

for _id, _task in [("SafeAcrobot-v0", "paper"), ("SafeAcrobotReference-v0", "reference")]:
    gymnasium.register(
        _id,
        entry_point="safe_acrobot.env:without_time_limit",
        vector_entry_point="safe_acrobot.vector_env:SafeAcrobotVectorEnv",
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
