"""`solve`: which method answers, and whether its answer is good enough."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from safe_acrobot.agents.exact.tabular.average import Average
from safe_acrobot.agents.exact.tabular.dynamics import Dynamics
from safe_acrobot.agents.exact.tabular.endings import Endless
from safe_acrobot.agents.exact.tabular.feasibility import slater_margin
from safe_acrobot.agents.exact.tabular.forbidden import HUGE, ordinary_size
from safe_acrobot.agents.exact.tabular.horizon import Horizon
from safe_acrobot.agents.exact.tabular.methods import columns
from safe_acrobot.agents.exact.tabular.methods.inner import OPTIMIZERS
from safe_acrobot.agents.exact.tabular.methods.linear_program import linear_program
from safe_acrobot.agents.exact.tabular.methods.pool import Pool
from safe_acrobot.agents.exact.tabular.methods.rounds import Rounds
from safe_acrobot.agents.exact.tabular.model import Model
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP
from safe_acrobot.agents.exact.tabular.proof import RELATIVE, Answer, Proof
from safe_acrobot.agents.exact.tabular.solution import ConvergenceError, Progress, Solution
from safe_acrobot.agents.settings import check_choice, check_positive

MAX_ITERATIONS = {"columns": 5000, "adaptive": 10**5, "pdo": 10**6, "theorem": 10**7}
PAPER_EPSILON = 1e-3  # the paper's algorithms set their temperature by an absolute one
# Column generation slows with each limit, so HiGHS goes first from MANY_LIMITS for each FEW_STATES states.
MANY_LIMITS = 6
FEW_STATES = 150
HIGHS_STATES = 20_000  # past this size, steps included, HiGHS is too slow to fall back on


@dataclass(frozen=True)
class Options:
    epsilon: float | None
    method: str
    optimizer: str
    schedule: str
    step_size: float | None
    max_iterations: int | None
    progress: Progress | None


def solve(
    problem: TabularCMDP,
    epsilon: float | None = None,
    method: str = "auto",
    optimizer: str = "npg",
    schedule: str = "adaptive",
    *,
    step_size: float | None = None,
    max_iterations: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Solve a tabular constrained MDP, with a proof of how close the answer is to the optimum.

    :param problem: The problem.
    :param epsilon: The largest gap and summed violation to accept. By default they are a millionth of the rewards
        and of each limit, or 0.001 for the paper's two methods.
    :param method: "auto" (column generation or HiGHS), "lp" (HiGHS), or the paper's "arcpo" or "pdo".
    :param optimizer: The inner solver of the paper's methods: "npg" or "softq". "softq" makes "auto" into "arcpo".
    :param schedule: Of AR-CPO: "adaptive" or "theorem". "theorem" makes "auto" into "arcpo".
    :param step_size: A fixed η for PDO.
    :param max_iterations: Of the outer loop. The default depends on the method.
    :param progress: It is called with (iteration, gap, violation) as the solver goes.
    :return: The policy, its value and costs, and the proven gap.
    :raises InfeasibleError: If no policy meets the limits.
    :raises ConvergenceError: If `max_iterations` pass first.
    """
    check_choice("method", method, ("auto", "arcpo", "pdo", "lp"))
    check_choice("optimizer", optimizer, tuple(OPTIMIZERS))
    check_choice("schedule", schedule, ("adaptive", "theorem"))
    check_positive(epsilon=epsilon, max_iterations=max_iterations, step_size=step_size)
    if step_size is not None and method != "pdo":
        raise ValueError('step_size is for method="pdo" alone')
    if method == "auto" and (optimizer, schedule) != ("npg", "adaptive"):
        method = "arcpo"
    if method in ("arcpo", "pdo"):
        if problem.gamma == 1 or problem.horizon:
            raise ValueError(
                f'method="{method}" needs a gamma below 1, and neither a horizon nor average: use the default method'
            )
        epsilon = epsilon or PAPER_EPSILON

    options = Options(epsilon, method, optimizer, schedule, step_size, max_iterations, progress)
    usable = problem.usable()
    model = model_of(problem, usable)
    ordinary = problem.usable(only_marks=False)
    if not np.array_equal(ordinary, usable):
        # Any of these may mean that the actions with huge entries are needed.
        with contextlib.suppress(ValueError, ConvergenceError, Endless):
            if solution := _without_outliers(model, model_of(problem, ordinary), options):
                return solution
    try:
        return _solve(model, options)
    except ConvergenceError as error:
        tables = zip([model.rewards, *model.costs], [0, *model.limits], strict=True)
        if all(np.abs(table).max() <= ordinary_size(table, abs(limit)) for table, limit in tables):
            raise
        raise ConvergenceError(
            f"{error}. Some rewards or costs are over {HUGE:,.0f} times as large as the rest, which then drown in "
            "rounding: give them a smaller magnitude, or forbid their actions with allowed",
            error.solution,
        ) from None


def model_of(problem: TabularCMDP, usable: np.ndarray) -> Model:
    return (Horizon if problem.horizon else Average if problem.average else Dynamics)(problem, usable)


def _without_outliers(whole: Model, ordinary: Model, options: Options) -> Solution | None:
    """Beside a huge entry the ordinary ones drown in rounding. So solve without it, and prove the answer with it."""
    solution = _solve(ordinary, options)
    proof = Proof(whole, options.epsilon)
    earnings = whole.totals(solution.occupancy.swapaxes(-1, -2), gross=True)[0]
    # A limit with slack has no price, but the least price is enough to put a huge cost off.
    room = np.maximum(whole.limits - solution.costs[whole.limited], RELATIVE * whole.sizes)
    spare = max(proof.allowed_gap(earnings) - solution.gap, 0) / (2 * max(1, len(room)))
    multipliers = solution.multipliers[whole.limited]
    multipliers = np.where(multipliers > 0, multipliers, spare / room)
    floor = -np.abs(ordinary.priced(ordinary.rewards, multipliers)).max() * max(HUGE / 10, 10 * whole.horizon)
    proof.bound(multipliers, proof.allowed_gap(earnings) / 50, floor=floor or -np.inf)
    answer = proof.judge(solution.policy.swapaxes(-1, -2), solution.iterations, 0, solution.method)
    return replace(solution, gap=answer.solution.gap) if answer.is_proven else None


def _solve(model: Model, options: Options) -> Solution:
    try:
        answer = _answer(Proof(model, options.epsilon, options.progress), options)
    except np.linalg.LinAlgError:
        raise ConvergenceError("rounding stopped the search for the best mixture") from None
    solution = answer.solution
    if not answer.is_proven:
        asked = f", where epsilon is {options.epsilon:g}: raise" if options.epsilon else ": give an"
        raise ConvergenceError(
            f"after {solution.iterations:,} iterations the gap is {solution.gap:.3g} and the violation "
            f"{solution.violation:.3g}{asked} epsilon, or raise max_iterations",
            solution,
        )
    return solution


def _answer(proof: Proof, options: Options) -> Answer:
    """Column generation and HiGHS each take over where the other leaves the proof open."""
    model = proof.model
    states = len(model.states) * (model.problem.horizon or 1)
    may_choose = options.method == "auto" and not options.max_iterations
    highs_first = options.method == "lp" or (
        may_choose and len(model.limits) >= MANY_LIMITS * max(1, states / FEW_STATES)
    )
    if highs_first and (answer := linear_program(proof)) and answer.is_proven:
        return answer
    first = proof.planner.column()
    slater_margin(pool := Pool(model, proof.planner.column() if first.is_loop else first), proof)
    if options.method in ("arcpo", "pdo"):
        kind = "adaptive" if not len(model.limits) else "pdo" if options.method == "pdo" else options.schedule
        return Rounds(proof, options.optimizer, kind, options.step_size).run(
            int(options.max_iterations or MAX_ITERATIONS[kind])
        )
    answer = columns.generate(pool, proof, int(options.max_iterations or MAX_ITERATIONS["columns"]))
    if not answer.is_proven and may_choose and not highs_first and states <= HIGHS_STATES:
        other = linear_program(Proof(model, options.epsilon))
        return other if other and other.is_proven else answer
    return answer
