"""What each command does. Each imports what it needs, so that mistakes are caught before torch loads."""

from safe_acrobot.scripts.commands.choosing import certify, report, tradeoff
from safe_acrobot.scripts.commands.experiments import plot, sweep
from safe_acrobot.scripts.commands.policies import evaluate, export, render
from safe_acrobot.scripts.commands.tabular import solve
from safe_acrobot.scripts.commands.training import resume, train

__all__ = [
    "certify",
    "evaluate",
    "export",
    "plot",
    "render",
    "report",
    "resume",
    "solve",
    "sweep",
    "tradeoff",
    "train",
]
