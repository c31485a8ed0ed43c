"""From MuJoCo's sensors and the objects' positions to observations."""

import numpy as np

from safe_acrobot.compiling import cached
from safe_acrobot.navigation.models import OBSERVED, POSITION, X_AXIS, Y_AXIS

LIDAR_BINS = 16
CASTER_QUATERNION = OBSERVED + 15  # after four sensors and the caster's spin


@cached()
def _add_to_lidar(bins: np.ndarray, sensors: np.ndarray, x: float, y: float, max_range: float) -> None:
    """An object on the floor at (x, y) lights the bin that it lies in, and partly the two beside it."""
    offset = (x - sensors[POSITION], y - sensors[POSITION + 1], -sensors[POSITION + 2])
    ahead = 0.0
    left = 0.0
    for axis in range(3):
        ahead += offset[axis] * sensors[X_AXIS + axis]
        left += offset[axis] * sensors[Y_AXIS + axis]
    strength = max(0.0, 1 - np.hypot(ahead, left) / max_range)
    angle = np.arctan2(left, ahead) % (2 * np.pi) / (2 * np.pi) * LIDAR_BINS
    index = int(angle)
    fraction = angle - index
    for shift, weight in ((0, 1.0), (1, fraction), (-1, 1 - fraction)):
        neighbour = (index + shift) % LIDAR_BINS
        bins[neighbour] = max(bins[neighbour], weight * strength)


@cached()
def _rotation_matrix(quaternion: np.ndarray) -> tuple[float, ...]:
    """Row by row."""
    w, x, y, z = quaternion
    return (
        *(1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        *(2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        *(2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    )


@cached()
def observe(
    sensors: np.ndarray, n_sensor_values: int, points: np.ndarray, lidar_of: np.ndarray, max_range: float
) -> np.ndarray:
    """Return the observations: the robot's own sensors, and then the lidars.

    :param sensors: MuJoCo's sensor data, shape (n_envs, n_sensor_data).
    :param n_sensor_values: How many values of an observation come from those.
    :param points: What the lidars see, shape (n_envs, n_points, 2).
    :param lidar_of: For each point, the index of the lidar that sees it, in rising order.
    :param max_range: A point this far away is not seen.
    """
    observations = np.zeros((len(sensors), n_sensor_values + LIDAR_BINS * (lidar_of[-1] + 1)))
    for env in range(len(sensors)):
        observation = observations[env]
        copied = min(sensors.shape[1], CASTER_QUATERNION) - OBSERVED
        observation[:copied] = sensors[env, OBSERVED : OBSERVED + copied]
        if n_sensor_values > copied:
            for index, value in enumerate(_rotation_matrix(sensors[env, CASTER_QUATERNION:])):
                observation[copied + index] = value
        for point, lidar in enumerate(lidar_of):
            bins = observation[n_sensor_values + LIDAR_BINS * lidar :]
            _add_to_lidar(bins, sensors[env], points[env, point, 0], points[env, point, 1], max_range)
    return observations
