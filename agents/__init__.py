"""AR-CPO for Stable-Baselines3. Torch loads on first use of a name, so `agents.exact` runs without it."""

from typing import TYPE_CHECKING

from safe_acrobot.lazy import lazy_names

if TYPE_CHECKING:
    from safe_acrobot.agents.arcpo import ARCPO
    from safe_acrobot.agents.callback import ARCPOCallback
    from safe_acrobot.agents.certificate import Tradeoff, certify, tradeoff
    from safe_acrobot.agents.eval_callback import ConstrainedEvalCallback
    from safe_acrobot.agents.evaluation import evaluate
    from safe_acrobot.agents.limits import Limit
    from safe_acrobot.agents.off_policy import OffPolicyARCPO
    from safe_acrobot.agents.output_policy import OutputPolicy, load_policy
    from safe_acrobot.agents.report import LimitWarning, Report

__all__ = [
    "ARCPO",
    "ARCPOCallback",
    "ConstrainedEvalCallback",
    "Limit",
    "LimitWarning",
    "OffPolicyARCPO",
    "OutputPolicy",
    "Report",
    "Tradeoff",
    "certify",
    "evaluate",
    "load_policy",
    "tradeoff",
]
__getattr__ = lazy_names(
    __name__,
    {
        "ARCPO": "arcpo",
        "ARCPOCallback": "callback",
        "ConstrainedEvalCallback": "eval_callback",
        "Limit": "limits",
        "LimitWarning": "report",
        "OffPolicyARCPO": "off_policy",
        "OutputPolicy": "output_policy",
        "Report": "report",
        "Tradeoff": "certificate",
        "tradeoff": "certificate",
        "certify": "certificate",
        "evaluate": "evaluation",
        "load_policy": "output_policy",
    },
)
