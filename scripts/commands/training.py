"""The commands `train` and `resume`."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from safe_acrobot.scripts.commands.outcome import Outcome
from safe_acrobot.scripts.runs import envs
from safe_acrobot.scripts.runs.config import RunConfig, assignment, merged, read_toml, resolve
from safe_acrobot.scripts.runs.folder import PLOT, RunFolder, check_unused


def _concluded(report: dict[str, Any], env: str) -> Outcome:
    path = Path(report["run"])
    run = shlex.quote(str(path)) + (f" --env {shlex.quote(env)}" if envs.named_module(env) else "")
    steps = [
        f"safe-acrobot render {run} --out policy.gif",
        f"safe-acrobot evaluate {run}",
        f"safe-acrobot export {run} --out policy.onnx",
        f"tensorboard --logdir {shlex.quote(str(path.parent))}",
    ]
    if report.get("sequential") and report.get("steps_needed"):
        steps[0] = f"safe-acrobot evaluate {run} --extend --max-steps {report['steps_needed']}"
    elif not report["feasible"]:
        steps[0] = (
            f"safe-acrobot train --config {shlex.quote(str(path / 'settings.toml'))} --steps {3 * report['steps']}"
        )
    text = "\n  ".join([f"{report['summary']}\nThe curves are in {path / PLOT}. Next:", *steps])
    return Outcome(report, text, report["feasible"])


def train(args: Namespace) -> Outcome:
    names = *RunConfig.model_fields, "out"
    given = merged(
        read_toml(args.config) if args.config else {},
        {name: value for name, value in vars(args).items() if name in names and value is not None},
        *map(assignment, args.set),
    )
    out = Path(str(given.pop("out"))) if "out" in given else None
    config = resolve(given)
    if out:
        check_unused(out)
    envs.check_costs(config)
    from safe_acrobot.scripts.runs import training

    return _concluded(training.start(config, out), config.env)


def resume(args: Namespace) -> Outcome:
    run = RunFolder.with_consent(args.dir, args.env)
    from safe_acrobot.scripts.runs import training

    return _concluded(training.resume(run), run.config.env)
