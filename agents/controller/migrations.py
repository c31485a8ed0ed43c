"""The controller's state as earlier formats stored it, brought up to date."""

from typing import Any

import numpy as np

from safe_acrobot.agents.controller.scales import Measured


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """A state of format 3, from one of any format."""
    if "layout" in state:
        return state
    return _from_format_2(state if "prices" in state else _from_format_1(state))


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It had plain limits alone, and running means in place of the scales' window."""
    sizes, squares = np.array(state["_sums"])
    old = state["scales"]
    unit = old["cost_unit"]
    variance = old["episode_variance"]
    row = Measured(
        size=old["cost_size"],
        square=old["cost_square"],
        share=old["cost_size"] / np.where(unit > 0, unit, 1),
        score=old["episode_mean"],
        variance=variance,
        number_variance=variance,
        worst=old["episode_mean"],
    )
    scales = {
        name: old[name]
        for name in ("reward_square", "reward_peak", "cost_unit", "first_episode_size", "rounds")
    }
    return state | {
        "prices": state["multipliers"],
        "_partial": np.zeros(0, bool),
        "_counts": sizes**2 / np.where(squares, squares, 1),
        "charges": {"running": np.zeros((0, 0)), "origins": np.zeros(0)},
        "scales": scales | {"first_step_size": unit.copy(), "window": np.array([row])},
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """What it lacks is measured again at the end of the next round."""
    names = tuple(state["names"])
    size = len(names)
    sizes, squares = np.array(state["_sums"])
    kept = "multipliers", "prices", "mean_costs", "worst_costs", "limits", "dual", "members", "_warned"
    window = Measured(*state["scales"]["window"].swapaxes(0, 1))
    return {name: state[name] for name in kept} | {
        "layout": {"names": names, "sources": (), "named": True, "env_order": names},
        "targets": np.full(size, np.inf),
        "multiplier_scale": np.ones(size),
        "violation": state["_excess"],
        "score_offset": np.zeros(size),
        "worst_scores": np.full(size, -np.inf),
        "cumulative_costs": np.zeros(size),
        "fixed_length": 0.0,
        "pace": state["_pace"],
        "scales": state["scales"] | {"lowest_score": window.score.min(0, initial=np.inf)},
        "exploration": {"value": state["temperature"], "entropy": state["entropy"]},
        "origins": state["charges"]["origins"],
        "round": {
            "sizes": sizes,
            "squares": squares,
            "counts": state["_counts"],
            "sums": sizes.copy(),
            "steps": state["_steps"],
            "finished": state["_episodes"],
        },
        "episodes": (state["_running"], state["_partial"], state["charges"]["running"]),
    }
