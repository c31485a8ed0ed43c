"""Draws the picture on the page of the navigation tasks."""

import gymnasium as gym
import numpy as np
import tables
from PIL import Image

if __name__ == "__main__":
    frames = []
    for task in "PointGoal1", "CarGoal2", "PointCircle1":
        env = gym.make(f"safe_acrobot:Safe{task}-v0", render_mode="rgb_array")
        env.reset(seed=3)
        frames.append(np.asarray(env.render()))
    Image.fromarray(np.hstack(frames)).save(tables.DOCS / "images" / "navigation.png", optimize=True)
