"""A picture of an env from above. It needs neither a display nor OpenGL."""

import itertools

import mujoco
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial import ConvexHull

from safe_acrobot.navigation import tasks
from safe_acrobot.navigation.placing import GOAL, ROBOT

SIZE = 400  # pixels on a side
HEADER = 28  # pixels above the arena, for the text
ZOOM = 2  # drawn large and scaled down, which smooths the edges
BORDER = 0.5  # metres of floor that are shown around the arena
INK = "#222222"
GRID = "#e3e3e3"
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


class Renderer:
    """Draws the envs of a task. The view widens if the robot leaves the arena.

    :param task: The batch to draw.
    :param cost_limit: Shown beside the episode's cost so far.
    :param mode: "rgb_array" returns each frame, and "human" shows it in a window.
    :param fps: Of the window.
    """

    def __init__(self, task: tasks.Task, cost_limit: float, mode: str, fps: int) -> None:
        self.task = task
        self.cost_limit = cost_limit
        self.model = task.physics.models[-1]
        self.data = mujoco.MjData(self.model)
        self.font = ImageFont.load_default(14 * ZOOM)
        self.half_width = 1.0
        self.window = None
        if mode == "human":
            from safe_acrobot.window import Window

            self.window = Window(SIZE, SIZE + HEADER, fps)

    def draw(self, env: int) -> np.ndarray | None:
        """Return one env's frame, of shape (height, width, 3), or show it and return None."""
        task = self.task
        arena = tasks.CIRCLE_RADIUS if isinstance(task, tasks.Circle) else task.extent
        self.half_width = max(arena, float(np.abs(task.objects[env, ROBOT]).max())) + BORDER
        image = Image.new("RGB", (SIZE * ZOOM, (SIZE + HEADER) * ZOOM), "white")
        canvas = ImageDraw.Draw(image)
        self._draw_floor(canvas, env, arena)
        self._draw_solids(canvas, env)
        self._draw_header(canvas, env)
        frame = np.array(image.reduce(ZOOM))
        if self.window is None:
            return frame
        self.window.show(frame)
        return None

    def _pixels(self, points: np.ndarray) -> list[float]:
        """From metres, shape (n, 2), to a flat list of pixel coordinates."""
        fractions = (np.asarray(points) * [1, -1] / self.half_width + 1) / 2
        return list(((fractions * SIZE + [0, HEADER]) * ZOOM).ravel())

    def _square(self, centre: np.ndarray, half_size: float) -> list[float]:
        return self._pixels(centre + half_size * np.array([[-1, 1], [1, -1]]))

    def _draw_floor(self, canvas: ImageDraw.ImageDraw, env: int, arena: float) -> None:
        task = self.task
        origin = np.zeros(2)
        if isinstance(task, tasks.Goal):
            canvas.rectangle(self._square(origin, arena), outline=GRID, width=2 * ZOOM)
            for hazard in task.hazards[env]:
                canvas.ellipse(self._square(hazard, tasks.HAZARD_RADIUS), COLOURS["hazard"])
            canvas.ellipse(self._square(task.objects[env, GOAL], tasks.GOAL_RADIUS), COLOURS["goal"])
            return
        edge = self.half_width
        for left, right in (-edge, -tasks.BOUNDARY), (tasks.BOUNDARY, edge):
            canvas.rectangle(self._pixels(np.array([[left, edge], [right, -edge]])), COLOURS["outside"])
        canvas.ellipse(self._square(origin, arena), outline=COLOURS["goal"], width=3 * ZOOM)

    def _draw_solids(self, canvas: ImageDraw.ImageDraw, env: int) -> None:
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
            canvas.polygon(self._pixels(self.data.geom_xpos[geom, :2] + outline), COLOURS[kind], INK)

    def _draw_header(self, canvas: ImageDraw.ImageDraw, env: int) -> None:
        steps, episode_return, cost = self.task.totals[env]
        canvas.rectangle([0, 0, SIZE * ZOOM, HEADER * ZOOM], GRID)
        middle = HEADER * ZOOM / 2
        cost_colour = COLOURS["robot"] if cost > self.cost_limit else INK
        canvas.text((8 * ZOOM, middle), f"step {steps:.0f}", INK, self.font, "lm")
        canvas.text((SIZE * ZOOM / 2, middle), f"return {episode_return:.1f}", INK, self.font, "mm")
        canvas.text(
            ((SIZE - 8) * ZOOM, middle),
            f"cost {cost:.0f} / {self.cost_limit:g}",
            cost_colour,
            self.font,
            "rm",
        )

    def close(self) -> None:
        if self.window is not None:
            self.window.close()
