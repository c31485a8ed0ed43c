"""The commands that help to choose, and to hand over: `certify`, `tradeoff` and `report`."""

import contextlib
from argparse import Namespace
from pathlib import Path
from typing import Any

from safe_acrobot.agents.settings import MAX_EPISODES, check_positive
from safe_acrobot.agents.storage import (
    POLICY_FILE,
    NotReplacedError,
    check_writable,
    load_state,
    migrations,
    read_json,
    reading,
)
from safe_acrobot.scripts.commands.outcome import Outcome
from safe_acrobot.scripts.runs import envs
from safe_acrobot.scripts.runs.folder import CURVE, PAGE, REPORT, RunFolder, write_json


def _unlinked(path: Path) -> Path:
    """A run folder may come from anyone, and a link in it could lead outside."""
    if path.is_symlink():
        raise ValueError(f"{path} is a link, which could lead outside the folder: delete it")
    return path


def _output_policy(run: RunFolder) -> Any:
    from safe_acrobot.scripts.runs.training import every_member

    policy = every_member(run)
    run.add_tests_to(policy.setup.record)
    return policy


def certify(args: Namespace) -> Outcome:
    runs = [RunFolder.with_consent(path, args.env) for path in args.dirs]
    config = runs[0].config
    for run in runs:
        run.report()  # it raises unless the run is finished
        if (run.config.env, run.config.env_kwargs) != (config.env, config.env_kwargs):
            raise ValueError(
                f"{run.path} was trained on another env than {runs[0].path}, or with other env_kwargs"
            )
        if not args.limits and run.config.limits != config.limits:
            raise ValueError(f"{run.path} has other limits than {runs[0].path}: give --limits")
    check_positive(episodes=args.episodes, max_steps=args.max_steps)
    suffix = args.out and args.out.suffix.lower()
    if suffix not in (None, ".onnx", ".safetensors"):
        raise ValueError(f"--out must end in .safetensors or .onnx, found {args.out.name!r}")
    if args.out:
        check_writable(args.out)
    has_size = args.episodes or args.max_steps
    episodes = args.episodes or (MAX_EPISODES if has_size else config.episodes)
    max_steps = args.max_steps if has_size else config.max_steps
    from safe_acrobot import agents

    policies = [_output_policy(run) for run in runs]
    with contextlib.closing(envs.make_for_evaluation(config, episodes, max_steps)) as env:
        policy, report = agents.certify(
            policies,
            env,
            episodes,
            args.limits or config.cost_limits,
            config.seed + 2 if args.seed is None else args.seed,  # so that asking again is no second try
            cost_key=config.cost_key,
            max_cost=args.max_cost or config.max_cost,
            single=suffix == ".onnx",
            deterministic=suffix == ".onnx",
            max_steps=max_steps,
        )
    for run, each in zip(runs, policies, strict=True):
        run.keep_tests(each.setup.record)
    best = next(
        run for run, each in zip(runs, policies, strict=True) if each.setup.record is policy.setup.record
    )
    lines, out = [f"The choice is from {best.path}.", str(report)], args.out
    try:
        if out:
            (policy.export if suffix == ".onnx" else policy.save)(out)
            lines.append(f"Wrote {out}, with this report inside.")
    except NotReplacedError as error:
        out = error.written
        lines.append(str(error))
    return Outcome(
        {**report.to_dict(), "run": str(best.path), "out": out and str(out)},
        "\n".join(lines),
        report.feasible,
    )


def tradeoff(args: Namespace) -> Outcome:
    run = RunFolder.with_consent(args.dir, args.env)
    run.report()  # it raises unless the run is finished
    config = run.config
    check_positive(episodes=args.episodes, max_steps=args.max_steps)
    from safe_acrobot import agents
    from safe_acrobot.agents.report import charts

    if args.plot:
        charts.format_of(args.plot)
        check_writable(args.plot)
    policy = _output_policy(run)
    with contextlib.closing(envs.make_for_evaluation(config, args.episodes or 1000, args.max_steps)) as env:
        curve = agents.tradeoff(
            policy,
            env,
            args.cost,
            args.episodes,
            args.seed,
            cost_limits=config.cost_limits,
            max_steps=args.max_steps,
        )
    run.keep_tests(policy.setup.record)
    write_json(_unlinked(run.path / CURVE), curve.to_dict())
    if args.plot:
        curve.plot(args.plot)
    return Outcome(curve.to_dict(), str(curve))


def report(args: Namespace) -> Outcome:
    from safe_acrobot.agents import Report, Tradeoff

    run = RunFolder(args.source) if args.source.is_dir() else None
    out = args.out or (_unlinked(run.path / PAGE) if run else args.source.with_suffix(".html"))
    if out.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--out must end in .html, found {out.name!r}")
    summary = run and run.report()
    file = run.path / POLICY_FILE if run else args.source
    state = load_state(file, "policy").get("report")
    if not state and not summary:
        raise ValueError(f"{file} has no report: save the policy that certify returns")
    curve = None
    if run and (run.path / CURVE).exists():
        with reading(run.path / CURVE):
            curve = Tradeoff.restored(read_json(run.path / CURVE))
    with reading(file if state or not run else run.path / REPORT):
        found = Report.restored(state or migrations.report_state(summary or {}))
    found.to_html(out, curve, run.progress() if run else None)
    return Outcome(
        {"out": str(out), "feasible": found.feasible}, f"{found.verdict}\nWrote {out}", found.feasible
    )
