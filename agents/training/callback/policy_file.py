"""The file of `save_path`, which may hold the only copy of some run's members."""

import os
import time
import warnings
from pathlib import Path

from safe_acrobot.agents.constraints.record import Record
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.storage import (
    PathLike,
    StorageError,
    check_writable,
    holds_feasible_policy,
    load_state,
    migrations,
    reading,
    seconds_until_next_save,
    unused_name,
)
from safe_acrobot.agents.training.controller.controller import LagrangeController

SECONDS_BETWEEN_SAVES = 10


def _fits(stored: Member, present: Member) -> bool:
    shapes = {name: tensor.shape for name, tensor in stored.tensors.items()}
    return all(shapes.get(name) == tensor.shape for name, tensor in present.tensors.items())


class PolicyFile:
    """It replaces only what its own run wrote.

    A run that resumes takes in the members that are there. A new run moves the file aside. If another run writes
    there meanwhile, this one changes to a name of its own.
    """

    def __init__(self, path: PathLike) -> None:
        self.given = path
        self.path = Path(path)
        # The signature of the file, when it was known to be this run's.
        self._own: tuple[int, ...] | None = None
        self._next_save = 0.0

    def _signature(self) -> tuple[int, ...] | None:
        status = self.path.stat() if self.path.exists() else None
        return status and (status.st_ino, status.st_mtime_ns, status.st_size)

    def start(self, controller: LagrangeController | None, present: Member) -> None:
        """Before training, with the multipliers that it continues from, if any, and the model's policy."""
        check_writable(self.path)
        if holds_feasible_policy(self.path):
            raise StorageError(
                f"{self.path} holds a policy that met its limits, which training would replace: give another "
                "save_path, or move that file"
            )
        if controller is None or self._signature() in (None, self._own):
            return
        try:
            with reading(self.path):
                state = migrations.policy_state(load_state(self.path, "policy"))
                stored = [Member.restored(member) for member in state["members"]]
        except StorageError:
            return  # it will be moved aside
        layout = state["setup"]["cost_layout"]
        same_costs = not layout or sorted(layout["names"]) == sorted(controller.names)
        if same_costs and _fits(stored[0], present):
            controller.members.take_in(stored, state["weights"])
            controller.record.take_in(Record.restored(state["setup"]["record"]))
            self._own = self._signature()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, policy: OutputPolicy) -> None:
        began = time.monotonic()
        if self._signature() not in (None, self._own):
            self._make_room()
        policy.save(self.path)
        self._own = self._signature()
        self._next_save = began + seconds_until_next_save(SECONDS_BETWEEN_SAVES, time.monotonic() - began)

    def _make_room(self) -> None:
        if self._own is None and not holds_feasible_policy(self.path):
            target = os.path.realpath(self.path)
            os.replace(target, aside := unused_name(target, "earlier"))
            warnings.warn(f"{self.path} was from another run. It is now {aside}.", stacklevel=2)
        else:
            self.path = unused_name(self.given, "other")
            warnings.warn(
                f"something else wrote {self.given}, so this run now saves to {self.path}.", stacklevel=2
            )
