"""Which of the multipliers that a model carries a new callback may continue from."""

import warnings

from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.constraints.training_setup import TrainingSetup
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.storage import reading, sb3_entry
from safe_acrobot.agents.training.controller.controller import LagrangeController


def write_entry(model: BaseAlgorithm, setup: TrainingSetup, controller: LagrangeController) -> None:
    """Put the multipliers and their scales where `model.save` finds them."""
    state = {"setup": setup.state_dict(), "schedule": controller.settings.schedule}
    sb3_entry.write(
        model, state | {"controller": controller.state_dict(with_members=False)}, controller.record
    )


def inherited_controller(
    model: BaseAlgorithm, setup: TrainingSetup, settings: DualSettings, resumes: bool
) -> LagrangeController | None:
    """The controller in the model's entry, if it has one that fits. A warning says what was kept of one that differs.

    :param model: The SB3 model.
    :param setup: The new callback's limits, cost key and discount.
    :param settings: The new callback's keywords.
    :param resumes: Whether `learn` has `reset_num_timesteps=False`. Otherwise, other limits start a new run.
    """
    if (entry := sb3_entry.read(model)) is None:
        return None
    with reading(sb3_entry.WHERE):
        earlier = TrainingSetup.restored(entry["setup"])
        controller = LagrangeController.restored(settings, entry["controller"])
        schedule = entry["schedule"]
    controller.record.take_in(sb3_entry.live_record(model) or controller.record)
    limits = _in_order(setup, controller)
    differences = {
        "the costs differ": limits is None or list(setup.cost_key or ()) != list(earlier.cost_key or ()),
        "the kinds of limit differ": limits is not None and not limits.same_kinds(controller.limits),
        "cost_discount differs": setup.cost_discount != earlier.cost_discount,
        "the schedule differs": settings.schedule != schedule,
    }
    difference = next((reason for reason, holds in differences.items() if holds), None)
    if difference is None and limits is not None and limits.each == controller.limits.each:
        return controller
    if not resumes:
        return None
    multipliers = ", ".join(
        f"{name} {value:.3g}" for name, value in zip(controller.names, controller.multipliers, strict=True)
    )
    outcome = (
        f"Its multipliers ({multipliers}) and their scales were kept, and will move to suit the new limits"
    )
    if difference is not None:
        outcome = f"Nothing was kept, since {difference}: the multipliers start from 0"
    warnings.warn(
        f"this model was trained under the limits {earlier.cost_limits}, and now has {setup.cost_limits}. {outcome}.",
        LimitWarning,
        stacklevel=2,
    )
    return None if difference else controller


def _in_order(setup: TrainingSetup, controller: LagrangeController) -> Limits | None:
    """The new limits in the order of the controller's costs, or None if they are not for those costs."""
    limits = setup.cost_limits
    if limits is None or len(limits) != len(controller.names):
        return None
    by_name = (
        limits if isinstance(limits, dict) else dict(zip(controller.layout.env_order, limits, strict=True))
    )
    return (
        Limits([by_name[name] for name in controller.names])
        if set(by_name) == set(controller.names)
        else None
    )
