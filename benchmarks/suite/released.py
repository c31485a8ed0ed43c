"""The defaults of commit e48ce7f, and each of its rules turned off. `make suite-released` installs that commit."""

import importlib.util
from typing import Any

import numpy as np

CONTINUOUS = "Throttle", "Warm start", "Safe trap", "Tracking", "Allocation", "Thermostat"


def check_installed() -> None:
    if importlib.util.find_spec("safe_acrobot.agents.certificate.alike") is None:
        raise SystemExit("the variants named e48ce7f need that commit's code: run make suite-released")


def _no_shrinkage(scores: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(len(scores)), np.zeros(len(scores))


def _even_allocation(estimates: Any, chosen: np.ndarray, single: bool, rng: Any) -> np.ndarray:
    return np.full(len(chosen), 1 / len(chosen))


_RULES: dict[str, dict[str, Any]] = {
    "margin": {"patches": {"controller.margin.STANDARD_ERRORS": 0}, "algorithms": ["ARCPO"]},
    "late-margin": {"patches": {"controller.margin.RETREAT_ERRORS": 0}, "algorithms": ["ARCPO"]},
    "early-peak-margin": {"patches": {"controller.margin.PEAK_ROOM": 0}, "tasks": ["Peak"]},
    "output-gain": {"settings": {"output_gain": 0}, "algorithms": ["PPO"]},
    "smoothing": {"patches": {"controller.margin.STEADY_EPISODES": 1e-9}, "algorithms": ["ARCPO"]},
    "proportional-term": {"settings": {"lead": 0}, "algorithms": ["ARCPO"]},
    "acceleration": {"settings": {"search_weight": 1}, "algorithms": ["ARCPO"]},
    "entropy-bonus": {"patches": {"controller.temperature.FIRST": 0}, "algorithms": ["ARCPO"]},
    "reheating": {"patches": {"controller.temperature.REHEATING": 0}, "algorithms": ["ARCPO"]},
    "std-decay": {"patches": {"controller.temperature.LAST_SPREAD": 1.0}, "tasks": CONTINUOUS},
    "logit-shrinking": {"patches": {"policies.THAW": 1.0}, "algorithms": ["PPO"]},
    "pull-into-box": {
        "patches": {"networks.distributions.BOX_PULL": 0.0},
        "algorithms": ["ARCPO"],
        "tasks": CONTINUOUS,
    },
    "risk-indicator": {"patches": {"controller.charges.HANDOVER": np.inf}, "tasks": ["Risk"]},
    "peak-overshoot-cost": {"patches": {"controller.charges.LINGERING": 0.0}, "tasks": ["Peak"]},
    "vf-coef-scaling": {
        "patches": {"callback.on_policy.restrain_critic": lambda model: None},
        "algorithms": ["PPO"],
    },
    "spare-members": {
        "patches": {"controller.members.Members.offer": lambda *_: None},
        "algorithms": ["ARCPO"],
    },
    "shrinkage": {"patches": {"certificate.outlook.borrowed": _no_shrinkage}, "algorithms": ["ARCPO"]},
    "pessimism": {"patches": {"certificate.outlook.DOUBT": 0.0}, "algorithms": ["ARCPO"]},
    "extra-z-scores": {"patches": {"certificate.choice.SPARE_LUCK": ()}, "algorithms": ["ARCPO"]},
    "dropping-members": {"patches": {"certificate.choice.DROPS": 0}, "algorithms": ["ARCPO"]},
    "thompson-sampling": {
        "patches": {"certificate.choice.contenders": _even_allocation},
        "algorithms": ["ARCPO"],
    },
}
VARIANTS: dict[str, dict[str, Any]] = {"e48ce7f": {}}
VARIANTS |= {f"e48ce7f-without-{rule}": fields for rule, fields in _RULES.items()}
