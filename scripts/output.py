"""Keeping standard output for a command's result."""

import contextlib
import ctypes
import io
import os
import sys
from collections.abc import Iterator
from typing import TextIO


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", file=stream, flush=True)


@contextlib.contextmanager
def reserved_output(until_exit: bool) -> Iterator[TextIO]:
    """Yields a stream for the result. All else that Python, C or a child process prints goes to standard error.

    :param until_exit: Whether that lasts after the block, since a simulator may print as it is unloaded.
    """
    result = io.StringIO()
    sys.stdout.flush()
    with open(os.dup(1), "w", encoding=sys.stdout.encoding) as original:
        os.dup2(2, 1)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield result
        finally:
            if not until_exit:
                ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
                os.dup2(original.fileno(), 1)
        _write(result.getvalue(), original if until_exit and sys.stdout is sys.__stdout__ else sys.stdout)
