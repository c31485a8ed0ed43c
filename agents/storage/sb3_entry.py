"""The entry that carries the multipliers inside SB3's own model file.

SB3 saves every attribute of a model, and writes those that are plain data as JSON. The entry is such an
attribute, so the file loads where this package is not installed, and reading the entry runs no code.
"""

import json
from typing import Any

import numpy as np

from safe_acrobot.agents.storage import files

ATTRIBUTE = "safe_acrobot"
KIND = "multipliers"
WHERE = f'the entry "{ATTRIBUTE}" of this SB3 model'
DTYPES = "bool", "int64", "float64"


class Entry(dict[str, Any]):
    """Saved, copied and pickled as a plain dict. In memory it also points to the run's record, which tests add to."""

    record: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def write(model: Any, state: dict[str, Any], record: Any) -> None:
    """Put `state` where `model.save` finds it, and keep `record` beside it in memory."""
    tree, arrays = files.packed(state)
    tables = [
        {"dtype": array.dtype.name, "shape": array.shape, "values": array.ravel().tolist()}
        for array in arrays
    ]
    text = json.dumps({"tree": tree, "arrays": tables})
    entry = Entry(kind=KIND, format=files.FORMAT_VERSION, crc32=files.checksum(text, []), state=text)
    entry.record = record
    setattr(model, ATTRIBUTE, entry)


def live_record(model: Any) -> Any:
    """What `write` kept in memory, or None if the model was loaded or never had an entry."""
    return getattr(getattr(model, ATTRIBUTE, None), "record", None)


def read(model: Any) -> dict[str, Any] | None:
    """The state in a model's entry, or None if it has none. Raises `StorageError` if the entry is not whole."""
    entry = getattr(model, "__dict__", {}).get(ATTRIBUTE)
    if entry is None:
        return None
    way_out = f"To go on without its multipliers: del model.{ATTRIBUTE}"
    if not isinstance(entry, dict) or entry.get("kind") != KIND:
        raise files.StorageError(f"{WHERE} was not written by safe-acrobot. {way_out}")
    files.check_version(entry.get("format"), WHERE)
    text = entry.get("state")
    if not isinstance(text, str) or entry.get("crc32") != files.checksum(text, []):
        raise files.StorageError(f"{WHERE} is damaged: its checksum does not match its contents. {way_out}")
    with files.reading(WHERE):
        content = json.loads(text)
        arrays = [
            np.array(table["values"], DTYPES[DTYPES.index(table["dtype"])]).reshape(table["shape"])
            for table in content["arrays"]
        ]
        return dict(files.unpacked(content["tree"], arrays))
