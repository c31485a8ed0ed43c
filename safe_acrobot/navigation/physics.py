"""MuJoCo physics for a batch of robots, which leaves out each vase that is at rest and out of reach.

A resting vase takes longer to simulate than the Point robot does, and nothing comes of it. So there is a
model for each number of vases, and at every step an env is simulated in the one that just holds its awake
vases. The state lives in this class, and MuJoCo's batches are only scratch space.
"""

from typing import Any

import mujoco
import numpy as np
from mujoco.batch import Batch

from safe_acrobot.compiling import cached
from safe_acrobot.navigation import models
from safe_acrobot.navigation.models import POSITION, VELOCITY, Robot

RESTING_SPEED = 1e-6  # a hundredth of the speed at which a vase costs
RESTING_ACCELERATION = 1e-3  # a vase that is about to tip over is slow, but not at rest
VASE_RADIUS = np.sqrt(3) * models.VASE_SIZE
SLACK = 0.02  # metres: more than a robot at rest can move in one step
REBOUND = 2  # a light body can leave a collision at twice the speed of a heavy one


@cached()
def _awake_vases(
    sensors: np.ndarray,
    vase_poses: np.ndarray,
    vase_velocities: np.ndarray,
    vase_accelerations: np.ndarray,
    robot_radius: float,
    seconds: float,
) -> np.ndarray:
    """Which vases are moving, or could be touched in the next `seconds`: shape (n_envs, n_vases)."""
    n_envs, n_vases = vase_poses.shape[:2]
    awake = np.zeros((n_envs, n_vases), np.bool_)
    queue = np.empty(n_vases, np.int64)
    for env in range(n_envs):
        fastest = np.hypot(sensors[env, VELOCITY], sensors[env, VELOCITY + 1])
        for vase in range(n_vases):
            fastest = max(fastest, np.hypot(vase_velocities[env, vase, 0], vase_velocities[env, vase, 1]))
        travel = SLACK + REBOUND * fastest * seconds

        count = 0
        for vase in range(n_vases):
            x, y = vase_poses[env, vase, :2]
            distance = np.hypot(x - sensors[env, POSITION], y - sensors[env, POSITION + 1])
            wakes = distance < robot_radius + VASE_RADIUS + travel
            for axis in range(6):
                wakes |= abs(vase_velocities[env, vase, axis]) > RESTING_SPEED
                wakes |= abs(vase_accelerations[env, vase, axis]) > RESTING_ACCELERATION
            if wakes:
                awake[env, vase] = True
                queue[count] = vase
                count += 1

        while count:  # an awake vase can be pushed into its neighbours
            count -= 1
            x, y = vase_poses[env, queue[count], :2]
            for vase in range(n_vases):
                distance = np.hypot(x - vase_poses[env, vase, 0], y - vase_poses[env, vase, 1])
                if not awake[env, vase] and distance < 2 * VASE_RADIUS + travel:
                    awake[env, vase] = True
                    queue[count] = vase
                    count += 1
    return awake


@cached()
def _gather(
    rows: np.ndarray, envs: np.ndarray, awake: np.ndarray, robots: np.ndarray, vases: np.ndarray
) -> None:
    """Fill one of MuJoCo's fields for `envs`: the robot's values, and then those of each awake vase."""
    for env in envs:
        column = robots.shape[1]
        rows[env, :column] = robots[env]
        for vase in range(vases.shape[1]):
            if awake[env, vase]:
                rows[env, column : column + vases.shape[2]] = vases[env, vase]
                column += vases.shape[2]


@cached()
def _scatter(
    rows: np.ndarray, envs: np.ndarray, awake: np.ndarray, robots: np.ndarray, vases: np.ndarray
) -> None:
    """The reverse of `_gather`."""
    for env in envs:
        column = robots.shape[1]
        robots[env] = rows[env, :column]
        for vase in range(vases.shape[1]):
            if awake[env, vase]:
                vases[env, vase] = rows[env, column : column + vases.shape[2]]
                column += vases.shape[2]


class _Simulator:
    """A MuJoCo batch for one number of vases."""

    def __init__(self, model: mujoco.MjModel, n_envs: int, n_threads: int) -> None:
        self.batch = Batch(model, n_envs, n_threads)
        self.fields = {
            name: self.batch.bind(name) for name in ("qpos", "qvel", "qacc_warmstart", "sensordata")
        }
        self.controls = self.batch.bind("ctrl")
        self.flags = self.batch.expand("opt.disableflags")
        self.with_sensors = model.opt.disableflags
        self.without_sensors = self.with_sensors | int(mujoco.mjtDisableBit.mjDSBL_SENSOR)


class Physics:
    """The state of `n_envs` robots and their vases.

    `robots` and `vases` map the names of MuJoCo's fields to arrays of shape (n_envs, size) and
    (n_envs, n_vases, size). A vase's one sensor counts its contacts with the robot.
    """

    def __init__(self, robot: Robot, n_vases: int, n_envs: int, n_threads: int) -> None:
        self.robot = robot
        self.n_envs = n_envs
        self.n_threads = n_threads
        self.models = [models.compiled_model(robot, count) for count in range(n_vases + 1)]
        alone = self.models[0]
        robot_sizes = {
            "qpos": alone.nq,
            "qvel": alone.nv,
            "qacc_warmstart": alone.nv,
            "sensordata": alone.nsensordata,
        }
        vase_sizes = {"qpos": 7, "qvel": 6, "qacc_warmstart": 6, "sensordata": 1}
        self.robots = {name: np.zeros((n_envs, size)) for name, size in robot_sizes.items()}
        self.vases = {name: np.zeros((n_envs, n_vases, size)) for name, size in vase_sizes.items()}
        self._simulators: dict[int, _Simulator] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_simulators": {}}

    def positions_at(self, robots: np.ndarray, vases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """MuJoCo's `qpos` for robots (n, 3) and vases (n, n_vases, 3) that stand at x, y and an angle."""
        if not self.robot.rolls:
            return robots, _free_joints(vases, models.VASE_HEIGHT)
        positions = np.tile(self.models[0].qpos0, (len(robots), 1))
        positions[:, :7] = _free_joints(robots, models.ROBOT_HEIGHT)
        return positions, _free_joints(vases, models.VASE_HEIGHT)

    def place(self, envs: np.ndarray, robots: np.ndarray, vases: np.ndarray) -> None:
        """Stand the robots and vases of these envs, at rest, as in `positions_at`."""
        for array in (*self.robots.values(), *self.vases.values()):
            array[envs] = 0
        self.robots["qpos"][envs], self.vases["qpos"][envs] = self.positions_at(robots, vases)
        all_awake = np.ones(self.vases["qpos"].shape[:2], bool)
        self._simulate(envs, all_awake, len(self.models) - 1, np.zeros((self.n_envs, 2)), substeps=0)

    def step(self, actions: np.ndarray) -> None:
        """Hold the actions (n_envs, 2) for one step of the env, and read the sensors at the new state."""
        vases = self.vases
        awake = _awake_vases(
            self.robots["sensordata"],
            vases["qpos"],
            vases["qvel"],
            vases["qacc_warmstart"],
            self.robot.radius,
            self.robot.step_seconds,
        )
        vases["sensordata"][:] = 0
        counts = awake.sum(1)
        for count in np.flatnonzero(np.bincount(counts)).tolist():
            self._simulate(np.flatnonzero(counts == count), awake, count, actions, models.SUBSTEPS)

    def _simulate(
        self, envs: np.ndarray, awake: np.ndarray, n_awake: int, actions: np.ndarray, substeps: int
    ) -> None:
        if n_awake not in self._simulators:
            self._simulators[n_awake] = _Simulator(self.models[n_awake], self.n_envs, self.n_threads)
        simulator = self._simulators[n_awake]
        for name in "qpos", "qvel", "qacc_warmstart":
            _gather(simulator.fields[name], envs, awake, self.robots[name], self.vases[name])
        simulator.controls[:] = actions
        ids = None if len(envs) == self.n_envs else envs
        if substeps:
            simulator.flags[:] = simulator.without_sensors
            simulator.batch.step(ids, substeps)
        simulator.flags[:] = simulator.with_sensors
        simulator.batch.forward(ids)
        for name, rows in simulator.fields.items():
            _scatter(rows, envs, awake, self.robots[name], self.vases[name])


def _free_joints(poses: np.ndarray, height: float) -> np.ndarray:
    """From x, y and yaw (..., 3) to a position and a quaternion (..., 7)."""
    joints = np.zeros((*poses.shape[:-1], 7))
    joints[..., :2] = poses[..., :2]
    joints[..., 2] = height
    joints[..., 3] = np.cos(poses[..., 2] / 2)
    joints[..., 6] = np.sin(poses[..., 2] / 2)
    return joints
