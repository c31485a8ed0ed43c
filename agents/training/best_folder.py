"""The folder in which `ConstrainedEvalCallback` keeps the best model. Several runs may share it."""

import itertools
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.report import Report
from safe_acrobot.agents.storage import (
    PathLike,
    StorageError,
    atomic,
    check_writable,
    load_state,
    locked,
    reading,
)

BEST_POLICY = "best_policy.safetensors"
BEST_MODEL = "best_model"  # the model adds its own suffix
LOCK_SECONDS = 600  # to wait for another run that is saving to the same folder


def limits_tested_in(report: Report) -> tuple[Any, ...]:
    return report.deterministic, {name: part.limit for name, part in report.limits.items()}


class BestFolder:
    """It is looked at before every write. A best that met other limits is renamed, not lost."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._policy_file = self.path / BEST_POLICY
        self._known_return: float | None = None  # when the folder was last looked at
        check_writable(self._policy_file)

    def save_if_better(self, model: BaseAlgorithm, policy: OutputPolicy) -> None:
        assert policy.report is not None
        with locked(self.path, LOCK_SECONDS):
            to_beat = self._return_to_beat(policy.report)
            if to_beat not in (-np.inf, self._known_return):
                warnings.warn(
                    f"{self._policy_file} already holds a policy with a return of {to_beat:.4g} within these "
                    "limits. Only a better one will replace it.",
                    stacklevel=2,
                )
            self._known_return = max(to_beat, policy.report.mean_return)
            if policy.report.mean_return > to_beat:
                with tempfile.TemporaryDirectory(dir=self.path) as scratch:
                    model.save(Path(scratch, BEST_MODEL))
                    (model_file,) = Path(scratch).iterdir()
                    with atomic(self.path / model_file.name) as partial:
                        shutil.move(model_file, partial)
                        policy.save(self._policy_file)

    def change_limits(self, earlier: Report, later: Report, confirmed: OutputPolicy | None) -> None:
        """Give the saved best its new report, or move it aside.

        :param earlier: The report of this run's best, under the earlier limits.
        :param later: One under the new limits.
        :param confirmed: That best, if it has passed under those.
        """
        with locked(self.path, LOCK_SECONDS):
            saved = self._saved_report()
            if confirmed is not None and saved is not None and saved.to_dict() == earlier.to_dict():
                confirmed.save(self._policy_file)
            self._known_return = self._return_to_beat(later)

    def _saved_report(self) -> Report | None:
        try:
            with reading(self._policy_file):
                return Report.restored(load_state(self._policy_file, "policy")["report"])
        except StorageError:
            return None

    def _return_to_beat(self, report: Report) -> float:
        """The return of a policy in the folder that met the same limits. Any other best there is moved aside."""
        folder, saved = self.path, self._saved_report()
        if saved is not None and saved.feasible and limits_tested_in(saved) == limits_tested_in(report):
            return saved.mean_return
        if found := [*folder.glob(BEST_POLICY), *folder.glob(f"{BEST_MODEL}.*")]:
            backup = next(
                place for n in itertools.count(1) if not (place := folder / f"earlier-{n}").exists()
            )
            backup.mkdir()
            for file in found:
                file.rename(backup / file.name)
            warnings.warn(
                f"{folder} already held a best_model or best_policy that was not tested under these limits. "
                f"It is now in {backup}.",
                stacklevel=2,
            )
        return -np.inf
