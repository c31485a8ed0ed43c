"""What a command gives back to be printed."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Outcome:
    data: dict[str, Any]  # for --json
    text: str
    met: bool = True  # false gives the exit status 3
