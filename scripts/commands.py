"""What each command does. Each imports what it needs, so that mistakes are caught before torch loads."""

import contextlib
import shlex
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safe_acrobot.agents.display import Display
from safe_acrobot.agents.settings import check_positive
from safe_acrobot.agents.storage import atomic, check_writable
from safe_acrobot.scripts import comparison, envs
from safe_acrobot.scripts.config import assignment, merged, read_toml, resolve
from safe_acrobot.scripts.folder import PLOT, RunFolder, check_unused

MAX_FRAMES = 2000


@dataclass(frozen=True)
class Outcome:
    data: dict[str, Any]  # for --json
    text: str
    met: bool = True


def _concluded(report: dict[str, Any], env: str) -> Outcome:
    path = Path(report["run"])
    run = shlex.quote(str(path)) + (f" --env {shlex.quote(env)}" if envs.named_module(env) else "")
    steps = [
        f"safe-acrobot render {run} --out policy.gif",
        f"safe-acrobot evaluate {run}",
        f"safe-acrobot export {run} --out policy.onnx",
        f"tensorboard --logdir {shlex.quote(str(path.parent))}",
    ]
    if not report["feasible"]:
        steps[0] = (
            f"safe-acrobot train --config {shlex.quote(str(path / 'settings.toml'))} --steps {3 * report['steps']}"
        )
    text = "\n  ".join([f"{report['summary']}\nThe curves are in {path / PLOT}. Next:", *steps])
    return Outcome(report, text, report["feasible"])


def train(args: Namespace) -> Outcome:
    flags = {
        name: getattr(args, name)
        for name in (
            "env",
            "preset",
            "algo",
            "dual",
            "limits",
            "max_cost",
            "steps",
            "seed",
            "env_workers",
            "out",
        )
    }
    given = merged(
        read_toml(args.config) if args.config else {},
        {name: value for name, value in flags.items() if value is not None},
        *map(assignment, args.set),
    )
    out = Path(str(given.pop("out"))) if "out" in given else None
    config = resolve(given)
    if out:
        check_unused(out)
    envs.check_costs(config)
    from safe_acrobot.scripts import training

    return _concluded(training.start(config, out), config.env)


def _opened(args: Namespace) -> RunFolder:
    run = RunFolder(args.dir)
    run.check_consent(args.env)
    return run


def resume(args: Namespace) -> Outcome:
    run = _opened(args)
    from safe_acrobot.scripts import training

    return _concluded(training.resume(run), run.config.env)


def evaluate(args: Namespace) -> Outcome:
    run = _opened(args)
    config, steps = run.config, run.report()["steps"]
    episodes = config.episodes if args.episodes is None else args.episodes
    check_positive(episodes=episodes)
    import torch

    from safe_acrobot import agents

    torch.set_num_threads(config.threads)
    policy = agents.load_policy(run.path)
    with contextlib.closing(envs.make_for_evaluation(config, episodes)) as env:
        report = agents.evaluate(
            policy,
            env,
            episodes,
            config.cost_limits,
            args.seed,
            cost_key=config.cost_key,
            max_cost=args.max_cost or config.max_cost,
        )
    return Outcome({**report.to_dict(), "steps": steps, "run": str(run.path)}, str(report), report.feasible)


def export(args: Namespace) -> Outcome:
    run = _opened(args)
    config, steps = run.config, run.report()["steps"]
    episodes = config.episodes if args.episodes is None else args.episodes
    check_positive(episodes=episodes)
    if args.out.suffix.lower() != ".onnx":
        raise ValueError(f"--out must end in .onnx, found {args.out.name!r}")
    check_writable(args.out)
    from safe_acrobot.agents import certify
    from safe_acrobot.agents.output_policy.export import check_exportable
    from safe_acrobot.scripts.training import every_member

    policy = every_member(run)
    check_exportable(policy.blueprint, policy.members[0], not args.sample)
    with contextlib.closing(envs.make_for_evaluation(config, episodes)) as env:
        policy, report = certify(
            policy,
            env,
            episodes,
            config.cost_limits,
            config.seed + 1 if args.seed is None else args.seed,  # so that asking again is no second try
            cost_key=config.cost_key,
            max_cost=args.max_cost or config.max_cost,
            single=True,
            deterministic=not args.sample,
        )
    policy.export(args.out)
    data = {**report.to_dict(), "steps": steps, "run": str(run.path), "out": str(args.out)}
    return Outcome(data, f"{report}\nWrote {args.out}, with this report inside.", report.feasible)


def render(args: Namespace) -> Outcome:
    run = _opened(args)
    if args.out.suffix.lower() != ".gif":
        raise ValueError(f"--out must end in .gif, found {args.out.name!r}")
    if not 1 <= args.steps <= MAX_FRAMES:
        raise ValueError(f"--steps must be from 1 to {MAX_FRAMES}, found {args.steps}")
    from PIL import Image

    from safe_acrobot.agents import load_policy

    policy = load_policy(run.path)
    policy.set_random_seed(args.seed)
    with envs.make_single(run.config) as env:
        if "rgb_array" not in env.metadata.get("render_modes", ()):
            raise ValueError(f'{run.config.env} has no "rgb_array" render mode')
    with envs.make_single(run.config, render_mode="rgb_array", **envs.drawn_limits(run.config)) as env:
        frames, state, ended, (observation, _) = list[Image.Image](), None, False, env.reset(seed=args.seed)
        while not ended and len(frames) < args.steps:
            action, state = policy.predict(observation, state)
            observation, _, terminated, truncated, _ = env.step(action[()])
            frames.append(Image.fromarray(env.render()).quantize(32, Image.Quantize.FASTOCTREE))  # type: ignore[arg-type]
            ended = terminated or truncated
        duration = max(20, 1000 // env.metadata.get("render_fps", 30))
    with atomic(args.out) as partial:
        frames[0].save(partial, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)
    return Outcome({"out": str(args.out), "frames": len(frames)}, f"Wrote {len(frames)} frames to {args.out}")


def sweep(args: Namespace) -> Outcome:
    from safe_acrobot.scripts import plots
    from safe_acrobot.scripts.sweep import TABLE, first_format
    from safe_acrobot.scripts.sweep import sweep as run_all
    from safe_acrobot.scripts.sweep_plan import plan, read_sweep

    check_positive(workers=args.workers)
    if args.workers and args.scheduler:
        raise ValueError("--workers is for this machine; with --scheduler, the cluster's threads decide")
    if args.plot:
        plots.check_format(args.plot)
    given = read_sweep(args.file, merged(*map(assignment, args.set)))
    out = args.out or (Path(str(given["out"])) if "out" in given else None)
    runs = plan(given, first_format(out))
    if args.dry_run:
        listed = [{"run": run.name, "setting": run.label, "seed": run.config.seed} for run in runs]
        return Outcome({"runs": listed}, "\n".join([*(run.name for run in runs), f"{len(runs):,} runs"]))
    if out is None:
        raise ValueError("sweep needs --out DIR, unless it is a --dry-run")
    envs.check_some(run.config for run in runs)
    pairs, failures = run_all(runs, out, args.workers, args.scheduler)
    drawn = plots.draw_settings([setting for setting, _ in pairs], args.plot or out / PLOT)
    table = [row for _, row in pairs]
    met = any(row["feasible"] for row in table)
    lines = [comparison.as_text(table), f"This table is in {out / TABLE}. {drawn or ''}".rstrip()]
    lines += [f"{len(failures)} of the runs failed; the same command tries them again."] * bool(failures)
    lines += ["No setting was shown to meet its limits on every seed."] * (not met)
    return Outcome({"table": table, "failures": failures}, "\n".join(lines), met and not failures)


def plot(args: Namespace) -> Outcome:
    from safe_acrobot.scripts import plots

    plots.check_format(args.out)
    pairs = comparison.ranked(comparison.gather(args.dirs))
    if not (drawn := plots.draw_settings([setting for setting, _ in pairs], args.out)):
        raise ValueError("there is nothing to plot: no run has finished a round yet")
    table = comparison.compared(pairs)
    text = f"{comparison.as_text(table)}\nIntervals are 95%, by bootstrap over seeds. {drawn}"
    return Outcome({"table": table, "out": str(args.out)}, text)


def solve(args: Namespace) -> Outcome:
    from safe_acrobot.agents import exact
    from safe_acrobot.agents.exact.solver import PAPER_EPSILON
    from safe_acrobot.scripts import npz

    check_positive(max_gb=args.max_gb)
    if args.plot:
        from safe_acrobot.scripts import plots

        plots.check_format(args.plot)
    if args.out and args.out.resolve() == args.file.resolve():
        raise ValueError("--out names the problem's own file, which it would overwrite")
    problem, verdict = npz.read_problem(args.file, args.max_gb * 1e9), None
    with Display("solving", None) as display:

        def show(iteration: int, gap: float, violation: float) -> None:
            display.update(
                iteration, [f"iteration {iteration:,}", f"gap {gap:.3g}", f"violation {violation:.3g}"]
            )

        try:
            choices = args.epsilon, args.method, args.optimizer, args.schedule
            solution = exact.solve(problem, *choices, max_iterations=args.max_iterations, progress=show)
        except exact.ConvergenceError as error:
            if error.solution is None:
                raise ValueError(str(error)) from None
            solution, verdict = error.solution, f"NOT solved: {error}"
    epsilon = args.epsilon or (PAPER_EPSILON if solution.method in ("arcpo", "pdo") else None)
    if args.out:
        npz.write_solution(args.out, solution)
    if args.plot:
        plots.draw_convergence(solution.history, epsilon, args.plot)
    data = {name: value for name, value in vars(solution).items() if name not in ("policy", "history")}
    lines = [
        f"Value {solution.value:.8g}, proven within {solution.gap:.3g} of the optimum, "
        f"after {solution.iterations:,} iterations of the method {solution.method}."
    ]
    for k, (cost, limit, multiplier) in enumerate(
        zip(solution.costs, problem.limits, solution.multipliers, strict=True)
    ):
        lines.append(f"  cost {k}: {cost:.8g}, limit {limit:.8g}, multiplier {multiplier:.5g}")
    within = f"{epsilon:g}" if epsilon else "a millionth of each"
    lines.append(
        verdict or f"The limits are met to within {within}; the summed violation is {solution.violation:.3g}."
    )
    return Outcome(
        {**data, "limits": problem.limits, "converged": not verdict}, "\n".join(lines), not verdict
    )
