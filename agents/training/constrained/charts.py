"""What goes to SB3's logger, and TensorBoard's page of costs against their limits."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import summary

from safe_acrobot import compat

CONSOLE_WIDTH = 30  # SB3's console table cuts longer keys, and raises if two then collide
NEEDS_QUOTES = re.compile('[,"\r\n]')


def record(logger: Logger, values: Mapping[str, float]) -> None:
    for tag, value in values.items():
        excluded: tuple[str, ...] = ("stdout", "log") if len(tag) > CONSOLE_WIDTH else ()
        if NEEDS_QUOTES.search(tag):  # SB3 writes the headings of its CSV as they are, on one line
            heading = " ".join(tag.replace('"', '""').splitlines())
            logger.record(f'"{heading}"', value, exclude=("stdout", "log", "json", "tensorboard"))
            excluded += ("csv",)
        logger.record(tag, value, exclude=excluded or None)


def write_header(logger: Logger, names: Sequence[str], settings: Mapping[str, Any]) -> None:
    """Give each TensorBoard output the settings, and a chart of each cost with its limit."""

    def tags(*groups: str, of: Sequence[str]) -> list[Any]:
        return ["Multiline", [f"^{group}/{re.escape(name)}$" for group in groups for name in of]]

    layout = {
        "Costs against limits": {name: tags("cost", "limit", of=[name]) for name in names},
        "Multipliers": {"multipliers": tags("multiplier", of=names)},
    }
    for output in logger.output_formats:
        add: Callable[..., None] | None = getattr(output, "add_summary", None)
        if isinstance(output, TensorBoardOutputFormat):
            add = compat.file_writer(output.writer).add_summary
        if add is not None:
            add(summary.custom_scalars(layout))
            add(text_block("arcpo/settings", json.dumps(settings, indent=1)))


def text_block(tag: str, text: str) -> Summary:
    """Indented, so that TensorBoard's Markdown shows it as it is."""
    return summary.text(tag, "\n".join(f"    {line}" for line in text.splitlines()))
