"""Checking a layout that the user gives to `reset`."""

import reprlib
from collections.abc import Mapping
from typing import Any

import mujoco
import numpy as np

from safe_acrobot.navigation.physics import Physics

MAX_COORDINATE = 1000.0
MAX_OVERLAP = 0.001  # metres: solids may touch


def checked_layout(layout: Any, shapes: dict[str, tuple[int, ...]]) -> np.ndarray:
    """Return a layout as one row of x, y and an angle for each object, in the order of `shapes`.

    :param layout: The user's dict.
    :param shapes: The keys that the task needs, and the shape of each value.
    """
    keys = ", ".join(shapes)
    if not isinstance(layout, Mapping):
        raise ValueError(f"a layout is a dict with the keys {keys}; found {reprlib.repr(layout)}")
    if set(layout) != set(shapes):
        found = ", ".join(map(str, layout)) or "none"
        raise ValueError(f"this task's layout has the keys {keys}; found {found}")
    rows = []
    for key, shape in shapes.items():
        values = _numbers(layout[key], key, shape).reshape(-1, shape[-1])
        rows.append(np.pad(values, ((0, 0), (0, 3 - shape[-1]))))
    return np.concatenate(rows)


def _numbers(value: Any, key: str, shape: tuple[int, ...]) -> np.ndarray:
    row = "[x, y]" if shape[-1] == 2 else "[x, y, angle]"
    expected = row if len(shape) == 1 else f"a list of {shape[0]} {row}"
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    if array.shape != shape or array.dtype.kind not in "fiu":
        raise ValueError(f'layout["{key}"] must be {expected}, as numbers; found {reprlib.repr(value)}')
    if not (np.abs(array) <= MAX_COORDINATE).all():
        raise ValueError(
            f'layout["{key}"] must hold finite numbers within ±{MAX_COORDINATE:,.0f}; found {reprlib.repr(value)}'
        )
    return array.astype(float)


def check_no_overlap(physics: Physics, robot: np.ndarray, vases: np.ndarray) -> None:
    """Refuse solids that are inside one another. Each is at x, y and an angle."""
    model = physics.models[-1]
    data = mujoco.MjData(model)
    data.qpos[:] = np.concatenate([part.ravel() for part in physics.positions_at(robot[None], vases[None])])
    mujoco.mj_kinematics(model, data)
    mujoco.mj_collision(model, data)
    for contact in data.contact:
        if contact.dist < -MAX_OVERLAP:
            names = [model.body(model.body_rootid[model.geom_bodyid[geom]]).name for geom in contact.geom]
            first, second = (
                "the robot" if name == "robot" else name.replace("vase", "vase ") for name in names
            )
            raise ValueError(f"this layout is impossible: {first} and {second} overlap. Move them apart")
