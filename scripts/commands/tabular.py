"""The command `solve`."""

from argparse import Namespace

from safe_acrobot.agents.settings import check_positive
from safe_acrobot.agents.testing.display import Display
from safe_acrobot.scripts.commands.outcome import Outcome


def solve(args: Namespace) -> Outcome:
    from safe_acrobot.agents import exact
    from safe_acrobot.agents.exact.tabular.solver import PAPER_EPSILON
    from safe_acrobot.scripts.commands import npz

    check_positive(max_gb=args.max_gb)
    if args.plot:
        from safe_acrobot.scripts import plots

        plots.check_format(args.plot)
    if args.out and args.out.resolve() == args.file.resolve():
        raise ValueError("--out names the problem's own file, which it would overwrite")
    problem = npz.read_problem(args.file, args.max_gb * 1e9)
    verdict = None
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
            solution = error.solution
            verdict = f"NOT solved: {error}"
    epsilon = args.epsilon or (PAPER_EPSILON if solution.method in ("arcpo", "pdo") else None)
    if args.out:
        npz.write_solution(args.out, solution)
    if args.plot:
        plots.draw_convergence(solution.history, epsilon, args.plot)
    data = {
        name: value
        for name, value in solution.to_dict().items()
        if name not in ("policy", "occupancy", "history")
    }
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
