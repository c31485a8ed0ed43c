"""A process that finishes run folders, one after another. If it crashes, only the run in hand fails.

It is a plain subprocess, since Dask's workers are daemons, which `multiprocessing` allows no children.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from safe_acrobot.scripts.runs.folder import RunFolder, file_names, in_written_order

Contents = dict[str, bytes]
_thread_state = threading.local()


def finish(path: Path) -> str | None:
    """In this thread's own process. Returns None, or why the run failed."""
    process = getattr(_thread_state, "process", None)
    if process is None or process.poll() is not None:
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **one_thread},
            start_new_session=True,  # Ctrl-C is for the sweep, whose end closes the pipe
        )
        _thread_state.process = process
    assert process.stdin and process.stdout
    with contextlib.suppress(BrokenPipeError):
        print(json.dumps(str(path)), file=process.stdin, flush=True)
    reply = process.stdout.readline()
    return json.loads(reply) if reply else f"its process died with status {process.wait()}"


def contents_of(path: Path) -> Contents:
    return {name: (path / name).read_bytes() for name in file_names(path)}


def finish_copy(contents: Contents) -> tuple[Contents, str | None]:
    """`finish` on a machine that shares no disk: the folder travels as bytes, both ways."""
    with tempfile.TemporaryDirectory(prefix="safe-acrobot-") as scratch:
        for name in in_written_order(contents):
            Path(scratch, name).write_bytes(contents[name])
        failure = finish(Path(scratch))
        return contents_of(Path(scratch)), failure


def serve() -> None:
    replies = os.fdopen(os.dup(1), "w")
    jobs = queue.SimpleQueue[str]()
    os.dup2(2, 1)  # an env that prints must not write into the replies
    requests = sys.stdin
    sys.stdin = open(os.devnull)  # noqa: SIM115

    def listen() -> None:
        for line in requests:
            jobs.put(json.loads(line))
        os._exit(0)  # the sweep is gone, perhaps killed; the last checkpoint stands

    threading.Thread(target=listen, daemon=True).start()
    from safe_acrobot.scripts.runs.training import resume

    while True:
        failure = None
        try:
            resume(RunFolder(Path(jobs.get())), quiet=True)
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        print(json.dumps(failure), file=replies, flush=True)
