"""Reading an output policy from a file or a run folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.storage import (
    POLICY_FILE,
    RUN_MARK,
    PathLike,
    StorageError,
    check_version,
    load_state,
    read_json,
    reading,
)


def load_policy(path: PathLike, trusted: Sequence[Any] = ()) -> OutputPolicy:
    """Read an output policy, with its report if it has one.

    :param path: A finished run folder, or a file that `OutputPolicy.save` wrote.
    :param trusted: Your own classes, functions and modules that the policy's network needs. No code is imported
        because a file names it.
    :return: The policy.
    """
    path = Path(path)
    if path.is_dir():
        if (path / RUN_MARK).exists():
            check_version(read_json(path / RUN_MARK).get("format"), path)
        if not (path / POLICY_FILE).exists():
            raise StorageError(
                f"{path} has no {POLICY_FILE}. If it is an unfinished run: safe-acrobot resume {path}"
            )
        path /= POLICY_FILE
    state = load_state(path, "policy")
    with reading(path):
        return OutputPolicy.restored(state, trusted)
