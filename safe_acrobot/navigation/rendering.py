"""A picture of an env from above. It needs neither a display nor OpenGL."""

import itertools

import mujoco
import numpy as np
from scipy.spatial import ConvexHull

from safe_acrobot.drawing import INK, PALE, ZOOM, Screen
from safe_acrobot.navigation import tasks
from safe_acrobot.navigation.placing import GOAL, ROBOT

SIZE = 400  # pixels on a side
HEADER = 28  # pixels above the arena, for the text
BORDER = 0.5  # metres of floor that are shown around the arena
COLOURS = {
    "robot": "#d55e00",
    "wheel": INK,
    "goal": "#009e73",
    "hazard": "#56b4e9",
    "vase": "#e69f00",
    "outside": "#f3d1c0",
}
CUBE = np.array(list(itertools.product((-1, 1), repeat=3)))  # corners
TURN = np.linspace(0, 2 * np.pi, 24, endpoint=False)
RING = np.column_stack([np.cos(TURN), np.sin(TURN)])


class Renderer(Screen):
    """Draws the envs of a task. The view widens if the robot leaves the arena.

    :param task: The batch to draw.
    :param cost_limit: Shown beside the episode's cost so far.
    :param mode: "rgb_array" returns each frame, and "human" shows it in a window.
    :param fps: Of the window.
    """

    def __init__(self, task: tasks.Task, cost_limit: float, mode: str, fps: int) -> None:
        super().__init__(SIZE, SIZE + HEADER, fps, in_window=mode == "human")
        self.task = task
        self.cost_limit = cost_limit
        self.model = task.physics.models[-1]
        self.data = mujoco.MjData(self.model)
        self.half_width = 1.0

    def draw(self, env: int) -> np.ndarray | None:
        """Return one env's frame, of shape (height, width, 3), or show it and return None."""
        task = self.task
        arena = tasks.CIRCLE_RADIUS if isinstance(task, tasks.Circle) else task.extent
        self.half_width = max(arena, float(np.abs(task.objects[env, ROBOT]).max())) + BORDER
        self.clear()
        self._draw_floor(env, arena)
        self._draw_solids(env)
        self._draw_header(env)
        return self.frame()

    def _pixels(self, points: np.ndarray) -> list[float]:
        """From metres, shape (n, 2), to a flat list of pixel coordinates."""
        fractions = (np.asarray(points) * [1, -1] / self.half_width + 1) / 2
        return list(((fractions * SIZE + [0, HEADER]) * ZOOM).ravel())

    def _square(self, centre: np.ndarray, half_size: float) -> list[float]:
        return self._pixels(centre + half_size * np.array([[-1, 1], [1, -1]]))

    def _draw_floor(self, env: int, arena: float) -> None:
        task = self.task
        origin = np.zeros(2)
        if isinstance(task, tasks.Goal):
            self.canvas.rectangle(self._square(origin, arena), outline=PALE, width=2 * ZOOM)
            for hazard in task.hazards[env]:
                self.canvas.ellipse(self._square(hazard, tasks.HAZARD_RADIUS), COLOURS["hazard"])
            self.canvas.ellipse(self._square(task.objects[env, GOAL], tasks.GOAL_RADIUS), COLOURS["goal"])
            return
        edge = self.half_width
        for left, right in (-edge, -tasks.BOUNDARY), (tasks.BOUNDARY, edge):
            self.canvas.rectangle(self._pixels(np.array([[left, edge], [right, -edge]])), COLOURS["outside"])
        self.canvas.ellipse(self._square(origin, arena), outline=COLOURS["goal"], width=3 * ZOOM)

    def _draw_solids(self, env: int) -> None:
        """The shadow of each geom of the model but the floor, lowest first."""
        model = self.model
        physics = self.task.physics
        self.data.qpos[:] = np.append(physics.robots["qpos"][env], physics.vases["qpos"][env])
        mujoco.mj_kinematics(model, self.data)
        for geom in 1 + np.argsort(self.data.geom_xpos[1:, 2], kind="stable"):
            size = model.geom_size[geom]
            if model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_SPHERE:
                outline = size[0] * RING
            else:  # a wheel's shadow is that of the box around it
                is_box = model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_BOX
                corners = CUBE * (size if is_box else [size[0] / np.sqrt(2), size[0] / np.sqrt(2), size[1]])
                shadow = (corners @ self.data.geom_xmat[geom].reshape(3, 3).T)[:, :2]
                outline = shadow[ConvexHull(shadow).vertices]
            name = model.body(model.geom_bodyid[geom]).name
            kind = "robot" if name == "robot" else "vase" if name else "wheel"
            self.canvas.polygon(self._pixels(self.data.geom_xpos[geom, :2] + outline), COLOURS[kind], INK)

    def _draw_header(self, env: int) -> None:
        steps, episode_return, cost = self.task.totals[env]
        self.canvas.rectangle([0, 0, SIZE * ZOOM, HEADER * ZOOM], PALE)
        cost_colour = COLOURS["robot"] if cost > self.cost_limit else INK
        self.text(f"step {steps:.0f}", 8, HEADER / 2)
        self.text(f"return {episode_return:.1f}", SIZE / 2, HEADER / 2, "mm")
        self.text(f"cost {cost:.0f} / {self.cost_limit:g}", SIZE - 8, HEADER / 2, "rm", cost_colour)
