"""Running a sweep's runs, on this machine's cores or on a Dask cluster."""

import contextlib
import os
import queue
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safe_acrobot.agents.storage import FORMAT_VERSION, check_version, read_json, write_bytes, write_text
from safe_acrobot.agents.testing.display import Display
from safe_acrobot.scripts.comparison import SWEEP_MARK, Ranking, as_csv, ranked, sweep_settings
from safe_acrobot.scripts.runs import folder as files
from safe_acrobot.scripts.runs.folder import RunFolder
from safe_acrobot.scripts.sweeps import worker
from safe_acrobot.scripts.sweeps.plan import PlannedRun

CONNECT_SECONDS = 10
TABLE = "results.csv"
Outcomes = Iterator[tuple[Path, str | None]]


def _here(paths: list[Path], workers: int | None) -> Outcomes:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    waiting = paths[::-1]
    done = queue.SimpleQueue[tuple[Path, str | None]]()

    def work() -> None:
        with contextlib.suppress(IndexError):
            while path := waiting.pop():
                try:
                    done.put((path, worker.finish(path)))
                except Exception as error:  # the sweep waits for a word on every run
                    done.put((path, f"{type(error).__name__}: {error}"))

    for _ in range(min(workers or cores, len(paths))):
        threading.Thread(target=work, daemon=True).start()
    return (done.get() for _ in paths)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None


def _on_cluster(paths: list[Path], client: Any) -> Outcomes:
    """The scheduler gives a lost worker's run to another. Only this process writes the sweep's folder."""
    from distributed import as_completed

    futures = {
        client.submit(worker.finish_copy, worker.contents_of(path), pure=False): path for path in paths
    }
    for future in as_completed(list(futures), loop=client.loop):
        path = futures.pop(future)
        try:
            contents, failure = future.result()
        except Exception as error:
            contents = {}
            failure = f"{type(error).__name__}: {error}"
        future.release()
        names = files.in_written_order(contents)
        files.prepare_for_writing(path, names)
        for name in names:
            write_bytes(path / name, contents[name])
        yield path, failure


def first_format(out: Path | None) -> int:
    """The format that a sweep was started in. It keeps that one's defaults, on which its runs' names depend."""
    if out is None or not (out / SWEEP_MARK).is_file():
        return FORMAT_VERSION
    mark = read_json(out / SWEEP_MARK)
    version = mark.get("first_format", mark.get("format", 0))
    check_version(version, out)
    return int(version)


def _check_place(out: Path) -> None:
    if (out / SWEEP_MARK).exists():
        check_version(read_json(out / SWEEP_MARK).get("format"), out)
    else:
        files.check_unused(out)


def sweep(
    runs: list[PlannedRun], out: Path, workers: int | None = None, scheduler: str | None = None
) -> tuple[Ranking, dict[str, str]]:
    """Finish every run that is not finished. Returns the ranked settings, and the failures by run."""
    _check_place(out)
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        out.mkdir(parents=True, exist_ok=True)
        stack.enter_context(files.locked(out))
        files.prepare_for_writing(out, [SWEEP_MARK, TABLE, files.PLOT])
        first = {"first_format": first_format(out)}
        files.write_json(
            out / SWEEP_MARK, {**files.stamp(), **first, "runs": {run.name: run.label for run in runs}}
        )
        for run in runs:
            if not (out / run.name / files.MARK).exists():
                RunFolder.create(out / run.name, run.config)
            elif RunFolder(out / run.name).config.values() != run.config.values():
                raise ValueError(
                    f"{out / run.name} has other settings than this sweep gives it: move it away"
                )
        paths = [out / run.name for run in runs if not RunFolder(out / run.name).is_whole]
        failures = {}
        skipped = len(runs) - len(paths)
        display = stack.enter_context(Display("sweep", len(runs), skipped))
        display.say(f"{len(runs):,} runs in {out}, {skipped:,} of them finished")
        if client and paths and not client.nthreads():
            display.say("The cluster has no workers yet; waiting for them")
        for count, (path, failure) in enumerate(
            _on_cluster(paths, client) if client else _here(paths, workers), 1
        ):
            if failure:
                failures[path.name] = failure
                display.say(f"{path.name} failed: {failure}")
            display.update(
                skipped + count, [f"{skipped + count} of {len(runs)} runs", f"{len(failures)} failed"]
            )
        pairs = ranked(sweep_settings(out))
        write_text(out / TABLE, as_csv([row for _, row in pairs]))
    return pairs, failures
