"""Writes that are never seen half-done, and that destroy nothing better."""

import contextlib
import itertools
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

PathLike = str | os.PathLike[str]
LOCK = ".lock"
PARTIAL = ".*.partial"  # the pattern of the temporary names


class StorageError(ValueError):
    """A stored file is missing, damaged, of another kind or from a newer version, or must not be replaced."""


class NotReplacedError(StorageError):
    """The file holds a policy that met its limits, and what was to replace it did not. That is in `written`."""

    written: Path


def _file_behind(path: PathLike) -> Path:
    """The regular file that `path` names, through any links. It need not exist."""
    target = Path(os.path.realpath(path))
    if Path(path).exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "a pipe or a device"
        raise StorageError(f"{path} is {kind}: give the name of a file")
    return target


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yields a path to write. It replaces `path`, or its target, once the block ends and the data is on disk."""
    target = _file_behind(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(PARTIAL.replace("*", secrets.token_hex(8)))
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # there may be no file yet, or no modes on this file system
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(data)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def check_writable(path: PathLike) -> None:
    """Before long work: that `atomic` will be able to write there. A file that exists is not touched."""
    folder = _file_behind(path).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from None


def unused_name(path: PathLike, label: str) -> Path:
    """A name beside `path` that nothing has, such as `policy.label-1.onnx`."""
    path = Path(path)
    names = (path.with_stem(f"{path.stem}.{label}-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def write_unless_worse(
    path: PathLike, data: bytes, feasible: bool, is_feasible: Callable[[Path], bool]
) -> None:
    """Write a file, but never in place of one that met its limits, unless the new one did too.

    :param path: The file.
    :param data: Its new contents. If they may not go there, they go beside it, and `NotReplacedError` says where.
    :param feasible: Whether they are a policy that met its limits.
    :param is_feasible: Says the same of a file that exists.
    """
    if feasible or not Path(path).is_file() or not is_feasible(Path(path)):
        return write_bytes(path, data)
    write_bytes(beside := unused_name(path, "uncertified"), data)
    error = NotReplacedError(
        f"{path} holds a policy that met its limits, and was kept. The new one was not shown to, and is in "
        f"{beside}. To replace the certified one, delete it first."
    )
    error.written = beside
    raise error


@contextlib.contextmanager
def locked(folder: Path, patience: float = 0.5) -> Iterator[None]:
    """Hold a folder's lock. Most file systems free it when its process dies, however it dies."""
    if (folder / LOCK).is_symlink():
        raise StorageError(f"{folder / LOCK} is a link, which could lead outside the folder: delete it")
    try:
        lock = filelock.FileLock(folder / LOCK).acquire(patience)
    except filelock.Timeout:
        raise StorageError(
            f"another process is working in {folder}. If none is, a killed one left {folder / LOCK}: delete it"
        ) from None
    with lock:
        yield
