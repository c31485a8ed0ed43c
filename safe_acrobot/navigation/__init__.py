"""The navigation tasks of Safety-Gymnasium (Ji and others, 2023): Point and Car, on Goal and Circle."""

from safe_acrobot.mujoco_extra import require_mujoco

require_mujoco("navigation")
