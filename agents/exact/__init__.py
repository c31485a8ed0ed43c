"""The paper's exact algorithms: tabular AR-CPO, PDO, the linear program, and AR-CO. None needs torch."""

from safe_acrobot.agents.exact.feasibility import InfeasibleError
from safe_acrobot.agents.exact.minimizer import MinimizeResult, minimize
from safe_acrobot.agents.exact.problem import TabularCMDP
from safe_acrobot.agents.exact.solution import ConvergenceError, Solution
from safe_acrobot.agents.exact.solver import solve
from safe_acrobot.agents.exact.tabular_env import TabularEnv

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
