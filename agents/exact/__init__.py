"""The paper's exact algorithms: tabular AR-CPO, PDO, the linear program, and AR-CO. None needs torch."""

from safe_acrobot.agents.exact.convex.minimizer import MinimizeResult, minimize
from safe_acrobot.agents.exact.tabular.env import TabularEnv
from safe_acrobot.agents.exact.tabular.problem import TabularCMDP
from safe_acrobot.agents.exact.tabular.solution import ConvergenceError, InfeasibleError, Solution
from safe_acrobot.agents.exact.tabular.solver import solve

__all__ = [
    "ConvergenceError",
    "InfeasibleError",
    "MinimizeResult",
    "Solution",
    "TabularCMDP",
    "TabularEnv",
    "minimize",
    "solve",
]
