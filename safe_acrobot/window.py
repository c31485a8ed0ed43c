"""The window of the "human" render mode."""

import os

import gymnasium as gym
import numpy as np

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
try:
    import pygame
except ImportError as error:
    raise gym.error.DependencyNotInstalled("rendering needs pygame-ce: pip install pygame-ce") from error


class Window:
    """Shows frames of this size, at most `fps` in a second."""

    def __init__(self, width: int, height: int, fps: int) -> None:
        pygame.display.init()
        pygame.display.set_caption("safe-acrobot")
        self.screen = pygame.display.set_mode((width, height))
        self.clock = pygame.time.Clock()
        self.fps = fps

    def show(self, frame: np.ndarray) -> None:
        """Show an RGB array of shape (height, width, 3)."""
        self.screen.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self.clock.tick(self.fps)

    def close(self) -> None:
        pygame.display.quit()
