"""The safe-acrobot command. Exit status: 0 done, 2 bad input, 3 done but not shown to meet the limits."""

import argparse
import difflib
import errno
import json
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import gymnasium

import safe_acrobot
from safe_acrobot.agents.storage import plain
from safe_acrobot.scripts.output import reserved_output
from safe_acrobot.scripts.runs.config import ALGORITHMS, PRESETS, parsed

MACHINE_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO


class Parser(argparse.ArgumentParser):
    """Reports an error in one line, and knows its own flags."""

    flags: tuple[str, ...] = ()

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        action = super().add_argument(*names, **options)
        self.flags += tuple(action.option_strings)
        return action

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def whole(text: str) -> int:
    """Also takes 1e6."""
    if not (value := float(text)).is_integer() or value < 0:
        raise ValueError(text)
    return int(value)


def limit(text: str) -> Any:
    """A number, or a table with or without its braces."""
    if "=" not in text:
        return float(text)
    if not isinstance(table := parsed(text if text.lstrip().startswith("{") else f"{{{text}}}"), dict):
        raise argparse.ArgumentTypeError(f"expected a table such as 'at_most=80, of=\"max\"', found {text!r}")
    return table


def parser() -> tuple[Parser, dict[str, Parser]]:
    top = Parser(
        prog="safe-acrobot", description="Train, certify and solve under cost limits.", epilog=__doc__
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {safe_acrobot.__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, of_a_run: bool = False) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--json", action="store_true", help="print one JSON object on standard output")
        if of_a_run:
            sub.add_argument("dir", type=Path, metavar="DIR", help="a run folder")
            sub.add_argument(
                "--env", metavar="MODULE:ID", help="the run's env, to allow the import of its module"
            )
        if name in ("train", "evaluate", "export", "certify"):
            sub.add_argument(
                "--max-cost", type=float, nargs="+", metavar="MOST", help="the most that one episode can cost"
            )
            sub.add_argument(
                "--max-steps",
                type=whole,
                metavar="N",
                help="a sequential test, within this many steps of the env",
            )
        if name in ("train", "sweep"):
            sub.add_argument(
                "--set", action="append", default=[], metavar="NAME=VALUE", help="any setting; repeatable"
            )
        return sub.add_argument

    add = command("train", "train a policy and certify it")
    add("--env", metavar="ID", help="a Gymnasium id or module:Id (default SafeAcrobot-v0)")
    add("--preset", choices=PRESETS, help="default quick")
    add("--algo", choices=ALGORITHMS, help="default arcpo")
    add("--dual", choices=("arcpo", "pdo", "pid"), help="default arcpo")
    add(
        "--limits",
        type=limit,
        nargs="+",
        metavar="LIMIT",
        help="for each cost: a number, or a table such as 'at_most=50, risk=0.05' (default: the env's)",
    )
    add("--env-workers", type=whole, metavar="N", help="step N envs, each in a process of its own")
    add("--steps", type=whole, metavar="N", help="default: the preset's")
    add("--seed", type=whole, metavar="N", help="default 0")
    add("--config", type=Path, metavar="FILE.toml", help="settings; flags win over it")
    add("--out", metavar="DIR", help="default: a new folder under runs/")
    command("resume", "carry on from a run's last checkpoint", of_a_run=True)
    add = command("evaluate", "play a finished run's policy on fresh episodes", of_a_run=True)
    add("--episodes", type=whole, metavar="N", help="default: as many as in the run's own test")
    add("--seed", type=whole, metavar="N", help="default: other episodes each time")
    add(
        "--extend",
        action="store_true",
        help="add --max-steps to the run's own sequential test, and keep the result",
    )
    add = command("export", "certify one network of a finished run, and write it as ONNX", of_a_run=True)
    add("--out", type=Path, required=True, metavar="FILE.onnx")
    add(
        "--sample",
        action="store_true",
        help="a policy that samples its actions (default: a deterministic one)",
    )
    add("--episodes", type=whole, metavar="N", help="default: as many as in the run's own test")
    add("--seed", type=whole, metavar="N", help="default: the run's, plus 1")
    add = command("certify", "choose the best policy of several finished runs, and test it once")
    add("dirs", type=Path, nargs="+", metavar="DIR", help="run folders, of one env")
    add("--env", metavar="MODULE:ID", help="the runs' env, to allow the import of its module")
    add("--limits", type=limit, nargs="+", metavar="LIMIT", help="as for train (default: the runs' own)")
    add("--episodes", type=whole, metavar="N", help="default: as many as in the first run's own test")
    add("--seed", type=whole, metavar="N", help="default: the first run's, plus 2")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="save the policy: .safetensors, or .onnx for one deterministic network",
    )
    add = command(
        "tradeoff", "estimate the best return within each limit, over a run's snapshots", of_a_run=True
    )
    add("--cost", metavar="NAME", help="the cost whose limit varies, if there are several")
    add("--episodes", type=whole, metavar="N", help="in all (default 1,000)")
    add("--max-steps", type=whole, metavar="N", help="the most steps of the env")
    add("--seed", type=whole, default=0, metavar="N")
    add("--plot", type=Path, metavar="FILE", help=".png, .svg or .pdf")
    add = command("report", "write a page to hand over, of a finished run or a saved policy")
    add("source", type=Path, metavar="RUN", help="a run folder, or a policy's file")
    add(
        "--out",
        type=Path,
        metavar="FILE.html",
        help="default: report.html in the run's folder, or beside the file",
    )
    add = command("render", "draw one episode of a finished run's policy", of_a_run=True)
    add("--out", type=Path, required=True, metavar="FILE.gif")
    add("--steps", type=whole, default=500, metavar="N", help="at most this many frames (default 500)")
    add("--seed", type=whole, default=0, metavar="N")
    add = command("sweep", "train every setting of a grid with every seed")
    add(
        "file",
        type=Path,
        metavar="FILE.toml",
        help="a sweep file, or the name of one that ships, such as paper-figure",
    )
    add("--out", type=Path, metavar="DIR", help="start it again with the same DIR to carry on")
    add(
        "--workers", type=whole, metavar="N", help="runs at once on this machine (default: one for each core)"
    )
    add("--scheduler", metavar="ADDRESS", help="send the runs to this Dask cluster")
    add("--plot", type=Path, metavar="FILE", help=".png, .svg or .pdf (default DIR/plot.png)")
    add("--dry-run", action="store_true", help="list the runs and stop")
    add = command("plot", "draw and compare runs or sweeps")
    add("dirs", type=Path, nargs="+", metavar="DIR")
    add("--out", type=Path, required=True, metavar="FILE", help=".png, .svg or .pdf")
    add = command("solve", "solve a tabular problem exactly")
    add("file", type=Path, metavar="FILE.npz")
    add("--epsilon", type=float, help="for both the gap and the violation (default: a millionth of each)")
    add("--method", choices=("auto", "arcpo", "pdo", "lp"), default="auto")
    add("--optimizer", choices=("npg", "softq"), default="npg")
    add("--schedule", choices=("adaptive", "theorem"), default="adaptive")
    add("--max-iterations", type=whole, metavar="N")
    add("--max-gb", type=float, default=2.0, help="the most that the file may unpack to (default 2)")
    add("--out", type=Path, metavar="FILE.npz", help="save the solution, with its policy")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence: .png, .svg or .pdf")
    return top, commands.choices


def _fail(message: str, status: int = 2) -> int:
    print("error:", " ".join(message.split()), file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    top, subparsers = parser()
    args, extra = top.parse_known_args(argv)
    if extra:
        sub = subparsers[args.command]
        nearest = difflib.get_close_matches(extra[0], sub.flags, n=1)
        sub.error(f"unknown argument {extra[0]!r}" + "".join(f"; did you mean {flag}?" for flag in nearest))
    try:
        from safe_acrobot.scripts import commands

        with reserved_output(until_exit=argv is None) as output:
            outcome = getattr(commands, args.command)(args)
            print(outcome.text, file=sys.stderr if args.json else output)
            if args.json:
                print(json.dumps(plain(outcome.data), allow_nan=False), file=output)
    except KeyboardInterrupt as stop:
        number, message = stop.args or (signal.SIGINT, "Stopped.")
        print(message, file=sys.stderr)
        return 128 + int(number)
    except (ValueError, gymnasium.error.Error) as error:
        return _fail(str(error))
    except MemoryError as error:
        return _fail(f"out of memory: {error}", 1)
    except OSError as error:
        if error.errno in MACHINE_FAULTS:
            return _fail(f"{error.strerror}. What was saved is whole: make room, then resume.", 1)
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    return 0 if outcome.met else 3
