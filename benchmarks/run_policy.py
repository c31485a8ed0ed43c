"""A finished run's output policy, from before `certify` selected from it."""

from safe_acrobot.agents import OutputPolicy
from safe_acrobot.agents.storage import load_state
from safe_acrobot.scripts.runs.folder import CHECKPOINT, RunFolder
from safe_acrobot.scripts.runs.model import RunModel


def trained_policy(run: RunFolder) -> OutputPolicy:
    run_model = RunModel(run.config)
    run_model.load_state_dict(load_state(run.path / CHECKPOINT, "checkpoint")["trainee"])
    return run_model.constrained.output_policy
