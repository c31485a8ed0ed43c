"""Progress on standard error: a bar on a terminal, and a line now and then anywhere else."""

import time
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

SECONDS_BETWEEN_LINES = 10
DELAY_SECONDS = 2


class Display:
    """A `delayed` one shows nothing unless the work turns out to be long, and leaves no bar behind."""

    def __init__(
        self, title: str, total: float | None, done: float = 0, quiet: bool = False, delayed: bool = False
    ) -> None:
        self._console = Console(
            stderr=True, quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        columns = (
            TextColumn(title),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("left"),
        )
        self._bar = Progress(*columns[: 5 if total else 2], console=self._console)
        self._task = self._bar.add_task(title, total=total, completed=done)  # type: ignore[arg-type]
        self._shown = (
            self._console.is_terminal or self._console.is_jupyter
        ) and not self._console.is_dumb_terminal
        self._quiet = quiet
        self._delayed = delayed
        self._next_update = time.monotonic() + (DELAY_SECONDS if delayed else 0)
        self._live = Live(self._bar, console=self._console, refresh_per_second=4, transient=delayed)
        self._title = title
        self._last_line = time.monotonic()

    def __enter__(self) -> Self:
        if self._shown and not (self._quiet or self._delayed):
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def say(self, text: str) -> None:
        self._console.print(text)

    def update(self, done: float, lines: list[str]) -> None:
        if self._quiet or time.monotonic() < self._next_update:
            return
        self._next_update = time.monotonic() + (0.1 if self._delayed else 0)
        self._bar.update(self._task, completed=done)
        task = self._bar.tasks[0]
        if self._shown:
            self._live.start()
            self._live.update(Group(self._bar, Text("\n".join(f"  {line}" for line in lines))))
        elif (
            task.finished and not self._delayed
        ) or time.monotonic() - self._last_line > SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            status = f" {task.percentage:.0f}%" if task.total else ""
            status += f", {task.time_remaining:.0f} s left" if task.time_remaining else ""
            self.say(" | ".join([self._title + status, *lines]))
