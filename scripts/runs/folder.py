"""A run folder: its files, its format version and its lock."""

import contextlib
import csv
import itertools
import json
import re
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import safe_acrobot
from safe_acrobot.agents.constraints.record import Record
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.storage import (
    FORMAT_VERSION,
    POLICY_FILE,
    RUN_MARK,
    StorageError,
    check_version,
    load_state,
    migrations,
    plain,
    read_json,
    reading,
    write_text,
)
from safe_acrobot.agents.storage.writing import LOCK, PARTIAL
from safe_acrobot.agents.storage.writing import locked as locked
from safe_acrobot.scripts.runs.config import RunConfig, read_toml
from safe_acrobot.scripts.runs.envs import named_module

MARK = RUN_MARK
SETTINGS = "settings.toml"
PROGRESS = "progress.csv"
EVENTS = "events.out.tfevents.0"  # each resume adds a file, with a number after this name
CHECKPOINT = "checkpoint.safetensors"
PLOT = "plot.png"
REPORT = "report.json"
RECORD = "record.json"
CURVE = "tradeoff.json"
PAGE = "report.html"
# In the order in which they are written.
FILES = (
    SETTINGS,
    MARK,
    PROGRESS,
    EVENTS,
    CHECKPOINT,
    POLICY_FILE,
    PLOT,
    REPORT,
)
LOCK_SECONDS = 60  # to wait for another command that is adding to the record
TERMS = "env", "env_kwargs", "limits", "max_cost", "cost_key", "cost_discount"


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_text(path, json.dumps(data, indent=1, allow_nan=False) + "\n")


def stamp() -> dict[str, Any]:
    return {"format": FORMAT_VERSION, "written_by": f"safe-acrobot {safe_acrobot.__version__}"}


def file_names(path: Path) -> list[str]:
    """Those of a run's files that the folder has, in the order in which they are written."""
    return in_written_order(file.name for file in path.iterdir() if file.is_file())


def in_written_order(names: Iterable[str]) -> list[str]:
    """Without any name that is not of a run's file."""
    places = {name: EVENTS if re.fullmatch(rf"{re.escape(EVENTS)}\d*", name) else name for name in names}
    return sorted(
        (name for name in places if places[name] in FILES), key=lambda name: FILES.index(places[name])
    )


def prepare_for_writing(path: Path, names: Sequence[str] = FILES) -> None:
    """Refuse a link in place of one of these files, since a folder may come from anyone. The caller holds the lock."""
    if linked := [path / name for name in names if (path / name).is_symlink()]:
        raise StorageError(f"{linked[0]} is a link, which could lead outside the folder: delete it")
    for left_by_a_crash in path.glob(PARTIAL):
        left_by_a_crash.unlink()


def check_unused(path: Path) -> None:
    if (path / MARK).exists():
        raise StorageError(
            f"{path} already holds a run. Choose another --out, or: safe-acrobot resume {path}"
        )
    if path.exists() and (not path.is_dir() or set(path.iterdir()) - {path / LOCK, *path.glob(PARTIAL)}):
        raise StorageError(f"{path} exists and is not an empty folder: choose another --out")


def fresh_path(config: RunConfig) -> Path:
    """A new folder under `runs`, named by the time."""
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{config.algo}-seed{config.seed}"
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (path := Path("runs", name if number == 1 else f"{name}-{number}")).mkdir(parents=True)
            break
    return path


class RunFolder:
    """A run is finished when its report exists: that file is written last."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not (path / MARK).is_file():
            raise StorageError(f"{path} is not a run folder: it has no {MARK}")
        check_version(read_json(path / MARK).get("format"), path)
        values = read_toml(path / SETTINGS)
        with reading(path / SETTINGS):
            self.config = RunConfig.checked(migrations.settings(values))
            if missing := {"env", "algo", "steps", "max_members", "algo_kwargs"} - values.keys():
                raise ValueError(f"it lacks {', '.join(sorted(missing))}")

    @classmethod
    def create(cls, path: Path, config: RunConfig) -> "RunFolder":
        """The caller holds the lock."""
        prepare_for_writing(path)
        write_text(path / SETTINGS, config.toml())
        write_json(path / MARK, stamp())
        return cls(path)

    @classmethod
    def with_consent(cls, path: Path, env: str | None) -> "RunFolder":
        """Open a run whose env is going to be made."""
        run = cls(path)
        run.check_consent(env)
        return run

    def check_consent(self, env: str | None) -> None:
        """A folder may come from anyone, so it imports a module only if the user names that env too."""
        if env not in (None, self.config.env):
            raise ValueError(f"{self.path} was trained on {self.config.env!r}, not on {env!r}")
        if env is None and (module := named_module(self.config.env)):
            raise ValueError(
                f"{self.path} needs the module {module!r}, and importing it runs its code. "
                f"If you trust it, add: --env {self.config.env}"
            )

    @property
    def finished(self) -> bool:
        return (self.path / REPORT).exists()

    @property
    def is_whole(self) -> bool:
        return self.finished and (self.path / POLICY_FILE).exists()

    def terms(self) -> dict[str, Any]:
        """The settings that say what a verdict is about."""
        return dict(plain({name: getattr(self.config, name) for name in TERMS}))

    def check_terms(self) -> None:
        """A verdict does not carry over to settings that were edited after it. Format 1 records its limits alone."""
        report = self.report()
        now = self.terms()
        then = report.get("terms", {})
        limits = now["limits"]
        if not then and limits != "auto":
            with_report = dict(zip(report.get("cost_names", ()), report.get("cost_limits", ()), strict=False))
            then = {"limits": with_report if isinstance(limits, dict) else list(with_report.values())}
        for name in [name for name in then if then[name] != now.get(name)]:
            raise StorageError(
                f"{self.path} was certified with {name} = {then[name]}, but {SETTINGS} has {now.get(name)}. "
                f"To test its policy that way: safe-acrobot evaluate {self.path}"
            )

    def report(self) -> dict[str, Any]:
        if not self.finished:
            raise StorageError(f"{self.path} is not finished: safe-acrobot resume {self.path}")
        report = read_json(self.path / REPORT)
        if missing := {"feasible", "mean_return", "mean_costs", "steps", "summary"} - report.keys():
            raise StorageError(f"{self.path / REPORT} is damaged: it lacks {', '.join(sorted(missing))}")
        return report

    def add_tests_to(self, record: Record) -> None:
        """Put on a record the episodes of the run's final test, and of every test since."""
        with contextlib.suppress(StorageError):  # the policy may be lost, or not written yet
            state = migrations.policy_state(load_state(self.path / POLICY_FILE, "policy"))
            record.take_in(Record.restored(state["setup"]["record"]))
            for member in map(Member.restored, state["members"]):
                record.add_network(member.fingerprint().hex(), member.worst)
        if (self.path / RECORD).exists():
            with reading(self.path / RECORD):
                record.take_in(Record(**read_json(self.path / RECORD)))

    def keep_tests(self, record: Record) -> None:
        """So that later commands know of this one's episodes."""
        try:
            with locked(self.path, LOCK_SECONDS):
                prepare_for_writing(self.path, [RECORD])
                self.add_tests_to(record)
                write_json(self.path / RECORD, {"tests": record.tests, "networks": record.networks})
        except OSError as error:
            warnings.warn(
                f"later tests will not know of this one: cannot write {self.path / RECORD}: {error.strerror}",
                stacklevel=2,
            )

    def progress(self) -> dict[str, np.ndarray]:
        """The columns of progress.csv, less a last line that is still being written."""
        if not (self.path / PROGRESS).exists():
            return {}
        with (
            reading(self.path / PROGRESS),
            open(self.path / PROGRESS, encoding="utf-8-sig", newline="") as file,
        ):
            header, *rows = [*csv.reader(line for line in file if line.endswith("\n"))] or [[]]
            table = np.array([[float(cell or "nan") for cell in row] for row in rows if row])
            return dict(zip(header, table.T, strict=True)) if len(table) else {}
