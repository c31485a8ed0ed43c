"""Files that hold nested state without pickles.

A file is safetensors: the arrays are its tensors, and the nesting is JSON in its metadata.
"""

import contextlib
import json
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from safe_acrobot.agents.storage.writing import PathLike, StorageError, write_unless_worse

FORMAT_VERSION = 5
POLICY_FILE = "policy.safetensors"
RUN_MARK = "run.json"


class NewerFormatError(StorageError):
    """A later version of this package wrote the file."""


def seconds_until_next_save(interval: float, save_seconds: float) -> float:
    """The `interval`, or longer if saving is slow, so that it takes at most about 5% of the time."""
    return max(interval, 20 * save_seconds)


def with_suffix(path: PathLike) -> Path:
    return Path(path) if Path(path).suffix else Path(path).with_suffix(".safetensors")


def check_version(version: Any, path: PathLike) -> None:
    if not isinstance(version, int) or version < 1:
        raise StorageError(f"{path} is damaged: it has no format version")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} is from a newer safe-acrobot (format {version}; this one reads up to {FORMAT_VERSION}). "
            "Upgrade to open it."
        )


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turns what malformed contents raise into one line that names the file."""
    try:
        yield
    except StorageError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, AssertionError, RuntimeError) as error:
        raise StorageError(f"{path} is damaged or does not fit: {type(error).__name__}: {error}") from error


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        return dict(json.loads(path.read_text("utf-8-sig")))


def _packed(value: Any, arrays: list[np.ndarray]) -> Any:
    torch = sys.modules.get("torch")
    is_tensor = torch is not None and isinstance(value, torch.Tensor)
    if is_tensor or isinstance(value, np.ndarray):
        arrays.append(np.asarray(value.detach().cpu().numpy() if is_tensor else value, order="C"))
        return {"tensor" if is_tensor else "array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": [[_packed(key, arrays), _packed(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_packed(item, arrays) for item in value]}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"cannot store a {type(value).__name__} without pickling it")


def packed(state: Any) -> tuple[Any, list[np.ndarray]]:
    """Split nested state into its arrays, and a tree that JSON can hold."""
    arrays: list[np.ndarray] = []
    return _packed(state, arrays), arrays


def unpacked(value: object, arrays: list[np.ndarray]) -> Any:
    """The reverse of `packed`."""
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "dict":
        return {unpacked(key, arrays): unpacked(item, arrays) for key, item in content}
    if kind in ("list", "tuple"):
        items = [unpacked(item, arrays) for item in content]
        return items if kind == "list" else tuple(items)
    if kind == "tensor":
        import torch

        return torch.from_numpy(arrays[content])
    return arrays[content]


def checksum(tree: str, arrays: list[np.ndarray]) -> str:
    total = zlib.crc32(tree.encode())
    for array in arrays:
        total = zlib.crc32(array.reshape(-1).view(np.uint8).data, total)
    return str(total)


def _has_feasible_report(state: dict[str, Any]) -> bool:
    return bool(state.get("report") and state["report"]["feasible"])


def holds_feasible_policy(path: PathLike) -> bool:
    """Whether the file is a whole policy that met its limits. One from a newer version may be, and so counts."""
    try:
        return _has_feasible_report(load_state(path, "policy"))
    except StorageError as error:
        return isinstance(error, NewerFormatError)


def save_state(path: PathLike, kind: str, state: dict[str, Any]) -> None:
    nesting, arrays = packed(state)
    tree = json.dumps(nesting)
    metadata = {"kind": kind, "format": str(FORMAT_VERSION), "tree": tree, "crc32": checksum(tree, arrays)}
    data = safetensors.numpy.save({str(i): array for i, array in enumerate(arrays)}, metadata)
    write_unless_worse(path, data, _has_feasible_report(state), holds_feasible_policy)


def as_if_saved(state: dict[str, Any]) -> dict[str, Any]:
    """What `load_state` would return after `save_state`, with no file in between."""
    nesting, arrays = packed(state)
    tensors = safetensors.numpy.load(
        safetensors.numpy.save({str(i): array for i, array in enumerate(arrays)})
    )
    return dict(
        unpacked(json.loads(json.dumps(nesting)), [tensors[str(i)].copy() for i in range(len(arrays))])
    )


def load_state(path: PathLike, kind: str) -> dict[str, Any]:
    if not Path(path).is_file():
        raise StorageError(f"{path} does not exist")
    with reading(path):
        try:
            with safetensors.safe_open(path, "np") as file:
                metadata = file.metadata() or {}
                check_version(int(metadata.get("format", 0)), path)
                if metadata["kind"] != kind:
                    raise StorageError(f"{path} holds a saved {metadata['kind']}, not a saved {kind}")
                arrays = [file.get_tensor(str(i)) for i in range(len(file.keys()))]
        except safetensors.SafetensorError as error:
            if Path(path).suffix == ".onnx":
                raise StorageError(
                    f"{path} is an ONNX file, which onnxruntime runs. This needs a saved {kind}"
                ) from None
            raise StorageError(f"{path} is truncated, or is not a safe-acrobot file ({error})") from None
        if metadata["crc32"] != checksum(metadata["tree"], arrays):
            raise StorageError(f"{path} is damaged: its checksum does not match its contents")
        return dict(unpacked(json.loads(metadata["tree"]), arrays))


def plain(value: object) -> Any:
    """`value` as strict JSON can hold it."""
    if hasattr(value, "__dataclass_fields__"):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
