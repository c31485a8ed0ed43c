"""A `LagrangeController` as plain data. Stored files hold these keys."""

from typing import Any

from safe_acrobot.agents.constraints.limits import stored_limits
from safe_acrobot.agents.constraints.record import Record
from safe_acrobot.agents.training.controller.round import Round
from safe_acrobot.agents.training.controller.scales import Scales
from safe_acrobot.agents.training.controller.temperature import Temperature

# The key in stored files of each attribute that is an array.
STORED_ARRAYS = {
    "multipliers": "multipliers",
    "penalty_weights": "prices",
    "targets": "targets",
    "value_offset": "score_offset",
    "mean_costs": "mean_costs",
    "worst_statistics": "worst_scores",
    "cumulative_costs": "cumulative_costs",
}


def state_of(controller: Any, with_members: bool) -> dict[str, Any]:
    state = {key: getattr(controller, attribute) for attribute, key in STORED_ARRAYS.items()}
    state |= {
        "fixed_length": controller.fixed_length,
        "lengths": controller.lengths,
        "record": controller.record.state_dict(),
        "_warned": controller.has_warned,
        "watch": controller.watch.state_dict(),
        "layout": controller.layout._asdict(),
        "limits": stored_limits(controller.limits.each),
        "dual": controller.dual.state_dict(),
        **controller.schedule.state_dict(),
        "round": controller.round.state_dict(),
        "scales": vars(controller.scales),
        "exploration": controller.temperature.state_dict(),
        **controller.cost_shaper.state_dict(),
    }
    if with_members:
        state["members"] = controller.members.state_dict()
        state["episodes"] = (
            controller.tracker.running,
            controller.tracker.partial,
            controller.cost_shaper.tracker.running,
        )
    return state


def load_into(controller: Any, state: dict[str, Any]) -> None:
    """The state must be of the present format."""
    for attribute, key in STORED_ARRAYS.items():
        getattr(controller, attribute)[:] = state[key]
    controller.fixed_length = float(state["fixed_length"])
    controller.lengths = state["lengths"]
    controller.record = Record.restored(state["record"])
    controller.has_warned = bool(state["_warned"])
    controller.watch.load_state_dict(state["watch"])
    controller.dual.load_state_dict(state["dual"])
    controller.schedule.load_state_dict(state)
    controller.scales = Scales(**state["scales"])
    controller.temperature = Temperature(controller.settings, **state["exploration"])
    controller.cost_shaper.load_state_dict(state)
    if "round" in state:  # earlier entries in SB3's files lack it
        controller.round = Round.restored(state["round"])
    if "members" in state:
        controller.members.load_state_dict(state["members"])
        controller.tracker.running, controller.tracker.partial, controller.cost_shaper.tracker.running = (
            state["episodes"]
        )
