"""TensorBoard events and progress.csv. A checkpoint records their lengths, and a resume cuts them back."""

import csv
import io
import os
import time
from numbers import Real
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from safe_acrobot.agents.storage import StorageError
from safe_acrobot.scripts.runs.folder import EVENTS, PROGRESS


class Logs(KVWriter):
    def __init__(self, folder: Path, lengths: list[int]) -> None:
        paths = folder / EVENTS, folder / PROGRESS
        if linked := [path for path in paths if path.is_symlink()]:
            raise StorageError(f"{linked[0]} is a link, which could lead outside the folder: delete it")
        self._files = self._events, self._table = [open(path, "ab") for path in paths]  # noqa: SIM115
        for file, length in zip(self._files, lengths, strict=True):
            # Shorter than the checkpoint says, it was deleted or damaged, and starts again.
            file.truncate(length if file.tell() >= length else 0)
            file.seek(0, os.SEEK_END)
        # A run of an earlier format keeps the columns that it began with.
        with open(paths[1], encoding="utf-8-sig", errors="replace", newline="") as table:
            self._columns = next(csv.reader(table), [])
        self._records = RecordWriter(self._events)
        self.is_new = self._events.tell() == 0
        if self.is_new:
            self._records.write(
                Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString()
            )

    def add_summary(self, summary: Summary, step: int = 0) -> None:
        self._records.write(Event(wall_time=time.time(), step=step, summary=summary).SerializeToString())
        self._events.flush()

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0
    ) -> None:
        values = [
            Summary.Value(tag=tag, simple_value=float(value))
            for tag, value in key_values.items()
            if isinstance(value, Real) and "tensorboard" not in key_excluded[tag]
        ]
        self.add_summary(Summary(value=values), step)

    def add_row(self, row: dict[str, Any]) -> None:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not self._columns:
            self._columns = list(row)
            writer.writerow(self._columns)
        values = [row.get(column, "") for column in self._columns]
        writer.writerow([f"{value:.8g}" if isinstance(value, float) else value for value in values])
        self._table.write(text.getvalue().encode())
        self._table.flush()

    def lengths(self) -> list[int]:
        """Of what is safely on disk."""
        for file in self._files:
            file.flush()
            os.fsync(file.fileno())
        return [file.tell() for file in self._files]

    def close(self) -> None:
        for file in self._files:
            file.close()
