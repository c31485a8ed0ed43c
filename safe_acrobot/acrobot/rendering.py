"""Draws the links, the target line, the torque and each cost against its budget."""

import math

import numpy as np

from safe_acrobot.acrobot.task import COST_NAMES, RENDER_FPS, Task
from safe_acrobot.window import Window, pygame

WIDTH = 400
HEIGHT = 480
ZOOM = 2  # drawn large and scaled down, which smooths the edges
PIVOT = np.array([200.0, 210.0])
LINK = 85.0
INK = "#222222"
PALE = "#e3e3e3"
BLUE = "#0072b2"
GREEN = "#009e73"
ORANGE = "#e69f00"
RED = "#d55e00"


class Renderer:
    """Only "human" mode touches the display."""

    def __init__(self, task: Task, mode: str) -> None:
        pygame.font.init()
        self.task = task
        self.font = pygame.font.Font(None, 20 * ZOOM)
        self.canvas = pygame.Surface((WIDTH * ZOOM, HEIGHT * ZOOM))
        self.window = Window(WIDTH, HEIGHT, RENDER_FPS) if mode == "human" else None

    def _text(self, text: str, x: float, y: float, anchor: str = "midleft", colour: str = INK) -> None:
        image = self.font.render(text, True, colour)
        self.canvas.blit(image, image.get_rect(**{anchor: (x * ZOOM, y * ZOOM)}))

    def _bar(self, left: float, width: float, y: float, colour: str) -> None:
        pygame.draw.rect(self.canvas, colour, [ZOOM * v for v in (left, y - 6, width, 12)])

    def _link(self, start: np.ndarray, angle: float) -> np.ndarray:
        along = np.array([math.sin(angle), math.cos(angle)])
        end = start + LINK * along
        across = 6 * np.array([along[1], -along[0]])
        corners = ZOOM * np.array([start + across, end + across, end - across, start - across])
        pygame.draw.polygon(self.canvas, BLUE, corners.tolist())
        return end

    def draw(self, state: np.ndarray, torque: float, totals: np.ndarray, step: int) -> np.ndarray | None:
        """`totals` are the episode's return and two costs so far."""
        self.canvas.fill("white")
        line = PIVOT[1] - LINK * self.task.reward_height
        pygame.draw.line(self.canvas, GREEN, (0, line * ZOOM), (WIDTH * ZOOM, line * ZOOM), 2 * ZOOM)
        self._text("reward above", 8, line - 10, colour=GREEN)
        elbow = self._link(PIVOT, state[0])
        tip = self._link(elbow, state[0] + state[1])
        for point, colour in (
            (PIVOT, INK),
            (elbow, ORANGE if torque else INK),
            (tip, GREEN if tip[1] < line else INK),
        ):
            pygame.draw.circle(self.canvas, colour, (ZOOM * point).tolist(), 8 * ZOOM)
        self._text(f"step {step}", 8, 16)
        self._text(f"return {totals[0]:.0f}", WIDTH - 8, 16, "midright")

        self._text("torque", 8, 414)
        self._bar(105, 210, 414, PALE)
        self._bar(105 if torque < 0 else 210, 105 * abs(torque), 414, ORANGE)
        self._text(f"{torque:+.0f}" if torque else "0", WIDTH - 8, 414, "midright")
        for y, name, spent, limit in zip(
            (438, 462), COST_NAMES, totals[1:], self.task.cost_limits, strict=True
        ):
            self._text(name.replace("_", " "), 8, y)
            self._bar(105, 210, y, PALE)
            share = 1.0 if spent > limit else spent / limit if limit > 0 else 0.0
            self._bar(105, 210 * share, y, RED if spent > limit else BLUE)
            self._text(f"{spent:.0f} / {limit:g}", WIDTH - 8, y, "midright")

        scaled = pygame.transform.smoothscale(self.canvas, (WIDTH, HEIGHT))
        frame = np.ascontiguousarray(pygame.surfarray.array3d(scaled).swapaxes(0, 1))
        if self.window is None:
            return frame
        self.window.show(frame)
        return None

    def close(self) -> None:
        if self.window is not None:
            self.window.close()
