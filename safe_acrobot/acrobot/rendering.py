"""Draws the links, the target line, the torque and each cost against its budget."""

import math
from typing import Any

import numpy as np

from safe_acrobot.acrobot.task import COST_NAMES, RENDER_FPS, Task
from safe_acrobot.drawing import INK, PALE, ZOOM, Screen

WIDTH = 400
HEIGHT = 480
PIVOT = np.array([200.0, 210.0])
LINK = 85.0
BLUE = "#0072b2"
GREEN = "#009e73"
ORANGE = "#e69f00"
RED = "#d55e00"


class Renderer(Screen):
    def __init__(self, task: Task, in_window: bool) -> None:
        super().__init__(WIDTH, HEIGHT, RENDER_FPS, in_window)
        self.task = task

    def _bar(self, left: float, width: float, y: float, colour: str) -> None:
        if width:
            self.canvas.rectangle([ZOOM * edge for edge in (left, y - 6, left + width, y + 6)], colour)

    def _link(self, start: np.ndarray, angle: float) -> np.ndarray:
        along = np.array([math.sin(angle), math.cos(angle)])
        end = start + LINK * along
        across = 6 * np.array([along[1], -along[0]])
        corners = ZOOM * np.array([start + across, end + across, end - across, start - across])
        self.canvas.polygon(corners.ravel().tolist(), BLUE)
        return end

    def draw(self, state: np.ndarray, torque: float, totals: Any, step: int) -> np.ndarray | None:
        """`totals` are the episode's return and two costs so far."""
        self.clear()
        line = PIVOT[1] - LINK * self.task.reward_height
        self.canvas.line([0, line * ZOOM, WIDTH * ZOOM, line * ZOOM], GREEN, 2 * ZOOM)
        self.text("reward above", 8, line - 10, colour=GREEN)
        elbow = self._link(PIVOT, state[0])
        tip = self._link(elbow, state[0] + state[1])
        for point, colour in (
            (PIVOT, INK),
            (elbow, ORANGE if torque else INK),
            (tip, GREEN if tip[1] < line else INK),
        ):
            self.canvas.ellipse((ZOOM * np.append(point - 8, point + 8)).tolist(), colour)
        self.text(f"step {step}", 8, 16)
        self.text(f"return {totals[0]:.0f}", WIDTH - 8, 16, "rm")

        self.text("torque", 8, 414)
        self._bar(105, 210, 414, PALE)
        self._bar(105 if torque < 0 else 210, 105 * abs(torque), 414, ORANGE)
        self.text(f"{torque:+.0f}" if torque else "0", WIDTH - 8, 414, "rm")
        for y, name, spent, limit in zip(
            (438, 462), COST_NAMES, totals[1:], self.task.cost_limits, strict=True
        ):
            self.text(name.replace("_", " "), 8, y)
            self._bar(105, 210, y, PALE)
            share = 1.0 if spent > limit else spent / limit if limit > 0 else 0.0
            self._bar(105, 210 * share, y, RED if spent > limit else BLUE)
            self.text(f"{spent:.0f} / {limit:g}", WIDTH - 8, y, "rm")
        return self.frame()
