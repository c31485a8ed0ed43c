"""TensorBoard events and progress.csv, from which a resume drops whatever came after its checkpoint.

SB3's own CSV writer empties its file when it starts, so it cannot resume.
"""

import csv
import io
import os
import time
from numbers import Real
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from safe_acrobot.scripts.runs.folder import EVENTS, PROGRESS, file_names


class Logs(KVWriter):
    """The logs of one stretch of a run.

    TensorBoard expects a file only to grow. So each stretch has an events file of its own, which starts by telling
    TensorBoard to drop what was logged after the checkpoint.

    :param folder: The run's.
    :param lengths: From the checkpoint. The last is that of progress.csv, which is cut back to it.
    :param steps: Of training, at the checkpoint.
    """

    def __init__(self, folder: Path, lengths: list[int], steps: int = 0) -> None:
        earlier = [
            int(name.removeprefix(EVENTS) or 0) for name in file_names(folder) if name.startswith(EVENTS)
        ]
        self.is_new = not (earlier and steps)
        self._events = open(folder / (f"{EVENTS}{max(earlier) + 1:04}" if earlier else EVENTS), "xb")  # noqa: SIM115
        self._table = open(folder / PROGRESS, "ab")  # noqa: SIM115
        self._files = self._events, self._table
        # Shorter than the checkpoint says, it was deleted or damaged, and starts again.
        self._table.truncate(lengths[-1] if self._table.tell() >= lengths[-1] else 0)
        self._table.seek(0, os.SEEK_END)
        # A run of an earlier format keeps the columns that it began with.
        with open(folder / PROGRESS, encoding="utf-8-sig", errors="replace", newline="") as table:
            self._columns = next(csv.reader(table), [])
        self._records = RecordWriter(self._events)
        self._add_event(file_version="brain.Event:2")
        # TensorBoard takes the first that it sees for the start of the run.
        for _ in range(2 if earlier else 0):
            self._add_event(step=steps and steps + 1, session_log=SessionLog(status=SessionLog.START))

    def _add_event(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._events.flush()

    def add_summary(self, summary: Summary, step: int = 0) -> None:
        self._add_event(step=step, summary=summary)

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
        return [self._table.tell()]

    def close(self) -> None:
        for file in self._files:
            file.close()
