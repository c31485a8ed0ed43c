"""The commands `sweep` and `plot`."""

from argparse import Namespace
from pathlib import Path

from safe_acrobot.agents.settings import check_positive
from safe_acrobot.scripts import comparison
from safe_acrobot.scripts.commands.outcome import Outcome
from safe_acrobot.scripts.runs import envs
from safe_acrobot.scripts.runs.config import assignment, merged
from safe_acrobot.scripts.runs.folder import PLOT


def sweep(args: Namespace) -> Outcome:
    from safe_acrobot.scripts import plots
    from safe_acrobot.scripts.sweeps.plan import plan, read_sweep
    from safe_acrobot.scripts.sweeps.runner import TABLE, first_format
    from safe_acrobot.scripts.sweeps.runner import sweep as run_all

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
    if failures:
        lines.append(f"{len(failures)} of the runs failed; the same command tries them again.")
    if not met:
        lines.append("No setting was shown to meet its limits on every seed.")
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
