"""Reading costs, shaping rewards, and adapting envs to SB3."""

from typing import TYPE_CHECKING

from safe_acrobot.lazy import lazy_names
from safe_acrobot.wrappers.add_cost import AddCost, CostToInfo
from safe_acrobot.wrappers.costs import CostError
from safe_acrobot.wrappers.lagrangian import LagrangianReward, VectorLagrangianReward
from safe_acrobot.wrappers.vector_add_cost import VectorAddCost

if TYPE_CHECKING:
    from safe_acrobot.wrappers.adapter import VecEnvAdapter
    from safe_acrobot.wrappers.vec_lagrangian import VecLagrangianReward

__all__ = [
    "AddCost",
    "CostError",
    "CostToInfo",
    "LagrangianReward",
    "VecEnvAdapter",
    "VecLagrangianReward",
    "VectorAddCost",
    "VectorLagrangianReward",
]
__getattr__ = lazy_names(__name__, {"VecEnvAdapter": "adapter", "VecLagrangianReward": "vec_lagrangian"})
