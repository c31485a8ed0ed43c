"""Files with no pickles. Importing this does not load torch."""

from safe_acrobot.agents.storage.files import (
    FORMAT_VERSION,
    POLICY_FILE,
    RUN_MARK,
    PathLike,
    StorageError,
    atomic,
    check_version,
    check_writable,
    load_state,
    plain,
    read_json,
    reading,
    save_state,
    seconds_until_next_save,
    with_suffix,
    write_text,
)

__all__ = [
    "FORMAT_VERSION",
    "POLICY_FILE",
    "RUN_MARK",
    "PathLike",
    "StorageError",
    "atomic",
    "check_version",
    "check_writable",
    "load_state",
    "plain",
    "read_json",
    "reading",
    "save_state",
    "seconds_until_next_save",
    "with_suffix",
    "write_text",
]
