"""Frames for the envs' render modes. Only "human" touches the display, and only that needs pygame."""

import os
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

ZOOM = 2  # drawn large and scaled down, which smooths the edges
INK = "#222222"
PALE = "#e3e3e3"


def _pygame() -> Any:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    try:
        import pygame
    except ImportError as error:
        raise gym.error.DependencyNotInstalled("a window needs pygame-ce: pip install pygame-ce") from error
    return pygame


class Screen:
    """A `canvas` of this size times `ZOOM`. A window shows at most `fps` frames in a second."""

    def __init__(self, width: int, height: int, fps: int, in_window: bool) -> None:
        self._image = Image.new("RGB", (width * ZOOM, height * ZOOM))
        self.canvas = ImageDraw.Draw(self._image)
        self._font = ImageFont.load_default(14 * ZOOM)
        self._fps = fps
        self._window = None
        if in_window:
            _pygame().display.init()
            _pygame().display.set_caption("safe-acrobot")
            self._window = _pygame().display.set_mode((width, height))
            self._clock = _pygame().time.Clock()

    def clear(self) -> None:
        self.canvas.rectangle([0, 0, *self._image.size], "white")

    def text(self, text: str, x: float, y: float, anchor: str = "lm", colour: str = INK) -> None:
        self.canvas.text((x * ZOOM, y * ZOOM), text, colour, self._font, anchor)

    def frame(self) -> np.ndarray | None:
        """What has been drawn, of shape (height, width, 3). With a window, it is shown there instead."""
        frame = np.array(self._image.reduce(ZOOM))
        if self._window is None:
            return frame
        pygame = _pygame()
        self._window.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(self._fps)
        return None

    def close(self) -> None:
        if self._window is not None:
            _pygame().display.quit()
