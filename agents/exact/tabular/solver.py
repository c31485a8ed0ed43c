"""`solve`: which method answers, and whether its answer is good enough."""

import contextlib

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from safe_acrobot.agents.exact.tabular.dynamics import HUGE, Dynamics, ordinary_size
from safe_acrobot.agents.exact.tabular.endings import Endless
from safe_acrobot.agents.exact.tabular.feasibility import InfeasibleError, slater_margin
from safe_acrobot.agents.exact.tabular.forbidden import restrict
from safe_acrobot.agents.exact.tabular.methods import columns
from safe_acrobot.agents.exact.tabular.methods.inner import OPTIMIZERS
from safe_acrobot.agents.exact.tabular.methods.linear_program import linear_program
from safe_acrobot.agents.exact.tabular.methods.rounds import Rounds
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP
from safe_acrobot.agents.exact.tabular.solution import RELATIVE, ConvergenceError, Progress, Proof, Solution
from safe_acrobot.agents.settings import check_choice, check_positive

MAX_ITERATIONS = {"columns": 5000, "adaptive": 10**5, "pdo": 10**6, "theorem": 10**7}
PAPER_EPSILON = 1e-3  # the paper's algorithms set their temperature by an absolute one
# Column generation slows with each limit, so HiGHS goes first from MANY_LIMITS for each FEW_STATES states.
MANY_LIMITS = 6
FEW_STATES = 150
# It also goes first in this range of sizes, if the states times the bandwidth are at most THIN_BAND.
THIN_STATES = 130, 2500
THIN_BAND = 10_000
HIGHS_STATES = 20_000  # past this size, HiGHS is too slow to fall back on
INFEASIBLE = 2  # a status of SciPy's linprog
UNBOUNDED = 3  # another
DETOUR = 1e-8  # the share of episodes that are sent to a loop which the optimum uses but never enters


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
        if problem.gamma == 1:
            raise ValueError(
                f'method="{method}" needs a gamma below 1; the default method takes a gamma of 1'
            )
        epsilon = epsilon or PAPER_EPSILON

    choices = epsilon, method, optimizer, schedule, step_size, max_iterations, progress
    if (restriction := restrict(problem)) is not None:
        with contextlib.suppress(InfeasibleError):  # then the forbidden actions are needed
            try:
                restricted = _solve(restriction.problem, *choices)
            except ConvergenceError as error:
                error.solution = error.solution and restriction.extended(error.solution)
                raise
            solution = restriction.extended(restricted)
            if solution.gap <= max(restricted.gap, epsilon or RELATIVE * abs(solution.value)):
                return solution
    try:
        return _solve(problem, *choices)
    except ConvergenceError as error:
        tables = zip([problem.rewards, *problem.costs], [0, *problem.limits], strict=True)
        if all(np.abs(table).max() <= ordinary_size(table, abs(limit)) for table, limit in tables):
            raise
        raise ConvergenceError(
            f"{error}. Some rewards or costs are over {HUGE:,.0f} times as large as the rest, which then drown in "
            "rounding: give them a smaller magnitude",
            error.solution,
        ) from None


def _solve(
    problem: TabularCMDP,
    epsilon: float | None,
    method: str,
    optimizer: str,
    schedule: str,
    step_size: float | None,
    max_iterations: int | None,
    progress: Progress | None,
) -> Solution:
    proof = Proof(problem, Dynamics(problem), epsilon)
    if method == "auto":
        solution = _automatic(proof, max_iterations, progress)
    else:
        with contextlib.suppress(Endless):
            slater_margin(columns.Pool(proof.dynamics, proof.greedy))
        if method == "lp":
            solution = _linear(proof)
        else:
            kind = "adaptive" if not len(proof.dynamics.limits) else "pdo" if method == "pdo" else schedule
            rounds = Rounds(proof, optimizer, kind, step_size)
            solution = rounds.run(int(max_iterations or MAX_ITERATIONS[kind]), progress)
    if not proof.holds:
        asked = f", where epsilon is {epsilon:g}: raise" if epsilon else ": give an"
        raise ConvergenceError(
            f"after {solution.iterations:,} iterations the gap is {solution.gap:.3g} and the violation "
            f"{solution.violation:.3g}{asked} epsilon, or raise max_iterations",
            solution,
        )
    return solution


def _suits_simplex(problem: TabularCMDP) -> bool:
    """Whether the limits are many, or the states few and in a thin band, where each pivot is cheap."""
    states = problem.num_states
    if np.isfinite(problem.limits).sum() >= MANY_LIMITS * max(1, states / FEW_STATES):
        return True
    if not THIN_STATES[0] < states <= THIN_STATES[1] or not sparse.issparse(problem.rows):
        return False
    entries = problem.rows.tocoo()
    # A state that all others lead to joins nothing.
    local = np.bincount(entries.col)[entries.col] < states / 2
    ends = entries.row[local] // problem.num_actions, entries.col[local]
    graph = sparse.csr_array((np.ones(local.sum()), ends), (states, states))
    places = np.argsort(csgraph.reverse_cuthill_mckee(graph))
    return bool(np.abs(places[ends[0]] - places[ends[1]]).max(initial=0) * states <= THIN_BAND)


def _automatic(proof: Proof, max_iterations: int | None, progress: Progress | None) -> Solution:
    """Column generation, and HiGHS where that is quicker or the proof stays open."""
    dynamics = proof.dynamics
    states = proof.problem.num_states
    if not max_iterations and _suits_simplex(proof.problem):
        with contextlib.suppress(ConvergenceError, InfeasibleError):
            solution = _linear(proof)
            if proof.holds:
                return solution
    try:
        slater_margin(pool := columns.Pool(dynamics, proof.greedy))
        solution = columns.generate(pool, proof, int(max_iterations or MAX_ITERATIONS["columns"]), progress)
    except Endless:  # at some prices a loop pays for ever, though the limits may yet hold it back
        return _linear(proof)
    if not (proof.holds or max_iterations or states > HIGHS_STATES):
        with contextlib.suppress(ConvergenceError, InfeasibleError):
            other = _linear(proof)
            return other if proof.holds else solution
    return solution


def _linear(proof: Proof) -> Solution:
    dynamics = proof.dynamics
    for method in "highs-ds", "highs-ipm":
        result = linear_program(
            proof.problem, method, primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10
        )
        if result.success:
            break
    else:
        if result.status == UNBOUNDED and dynamics.gamma == 1:
            raise ValueError(
                "the problem has no finite answer: gamma is 1, and a policy can go round a loop for as long as it "
                "likes, earning reward that no limit holds back. Use a gamma below 1, or limit the loop"
            )
        if result.status == INFEASIBLE and dynamics.gamma == 1:
            raise InfeasibleError(
                "the problem is infeasible: no policy that ends its episodes meets the limits",
                tuple(dynamics.limited.tolist()),
            )
        raise ConvergenceError(f"HiGHS failed: {result.message}")
    multipliers = np.maximum(-result.ineqlin.marginals, 0)
    occupancy = np.maximum(result.x, 0).reshape(proof.problem.rewards.shape).T
    if dynamics.gamma < 1:
        proof.greedy.follow(occupancy.argmax(0))
        proof.bound(multipliers, proof.allowed_gap(abs(result.fun)) / 50)
        return proof.solution(occupancy, proof.greedy.actions, int(result.nit), 0, "lp")
    # At these prices a loop may just break even, which policy iteration cannot tell from a gain.
    proof.upper_bound = -result.fun + 1e-9 * abs(result.fun)
    proof.multipliers = multipliers
    with contextlib.suppress(Endless):
        solution = proof.solution(occupancy, dynamics.first_actions, int(result.nit), 0, "lp")
        if proof.holds:
            return solution
    detour = dynamics.occupancy(dynamics.uniform)
    occupancy += DETOUR * dynamics.horizon / detour.sum() * (detour - occupancy)
    return proof.solution(occupancy, dynamics.first_actions, int(result.nit), 0, "lp")
