from .adapter import VecEnvAdapter as VecEnvAdapter
from .add_cost import AddCost as AddCost
from .add_cost import CostToInfo as CostToInfo
from .lagrangian import LagrangianReward as LagrangianReward
from .lagrangian import VectorLagrangianReward as VectorLagrangianReward
from .layout import CostError as CostError
from .vec_lagrangian import VecLagrangianReward as VecLagrangianReward
from .vector_add_cost import VectorAddCost as VectorAddCost
