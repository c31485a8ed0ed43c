"""The velocity tasks: Gymnasium's v4 robots, with a cost for each step above a speed."""

from safe_acrobot.mujoco_extra import require_mujoco

require_mujoco("velocity")
