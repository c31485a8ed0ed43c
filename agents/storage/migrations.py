"""Every migration from an earlier format of the stored files.

Each function takes a state of any format, and returns one of the present format. A new format adds its steps here,
and a run to tests/fixtures. A run stores all of its settings, but a sweep that is started again needs the defaults
that it began with.

Format 4 gave `ARCPO`'s critic more inputs. `MlpPolicy.load_state_dict` widens an older critic, since SB3's own ways
of loading weights go through it too.
"""

from itertools import pairwise
from typing import Any

import numpy as np

State = dict[str, Any]
WINDOW_MEAN = 3  # the place of `mean` among the fields of `RoundStatistics`
ROUND_EPISODES = 16  # about as many as a round has. Format 4 did not count its steps.
# Up to format 4, a member of any class left out the tensors whose names start with these.
NEVER_STORED = "critic", "actor_target", "q_net_target", "quantile_net_target", "value_net", "lstm_critic"


def controller_state(state: State) -> State:
    """For `LagrangeController.restored`."""
    if "prices" not in state:
        state = _controller_from_format_1(state)
    if "layout" not in state:
        state = _controller_from_format_2(state)
    if "record" not in state:
        state = _controller_from_format_4(state)
    size = len(state["multipliers"])
    return {
        "hinges": np.array([np.full(size, np.inf), np.zeros(size)]),
        "watch": {},
        "carried": np.zeros(size),
        **state,
        "dual": {"at_crossing": state["dual"]["dual"].copy()} | state["dual"],
    }


def _record_of(members: list[State], rounds: int, round_steps: float) -> State:
    """Before format 5, only the members' own worst episodes said when in training an episode came."""
    training: dict[str, list[tuple[float, float]]] = {}
    for member in members:
        for key, value in member.get("worst", {}).items():
            training.setdefault(key, []).append((member.get("round", 0) * round_steps, value))
    return {"steps": rounds * round_steps, "training": training}


def _controller_from_format_4(state: State) -> State:
    round_steps = ROUND_EPISODES * max(state["scales"].get("length", 1.0), 1.0)

    def dated(member: State) -> State:
        return member | {"steps": member.get("round", 0) * round_steps}

    members = []
    if held := state.get("members"):
        reserves = {role: (rating, dated(member)) for role, (rating, member) in held["reserves"].items()}
        members = [*held["members"], *(member for _, member in reserves.values())]
        state = state | {
            "members": held | {"members": list(map(dated, held["members"])), "reserves": reserves}
        }
    return state | {"lengths": None, "record": _record_of(members, state["scales"]["rounds"], round_steps)}


def _controller_from_format_1(state: State) -> State:
    """It had plain limits alone, and moving averages in place of the scales' window."""
    sizes, squares = np.array(state["_sums"])
    old = state["scales"]
    unit = old["cost_unit"]
    round_statistics = [
        old["cost_size"],
        old["cost_square"],
        old["cost_size"] / np.where(unit > 0, unit, 1),
        old["episode_mean"],
        old["episode_variance"],
        old["episode_variance"],
        old["episode_mean"],
    ]
    kept = "reward_square", "reward_peak", "cost_unit", "first_episode_size", "rounds"
    scales = {name: old[name] for name in kept}
    return state | {
        "prices": state["multipliers"],
        "_partial": np.zeros(0, bool),
        "_counts": sizes**2 / np.where(squares, squares, 1),
        "charges": {"running": np.zeros((0, 0)), "origins": np.zeros(0)},
        "scales": scales | {"first_step_size": unit.copy(), "window": np.array([round_statistics])},
    }


def _controller_from_format_2(state: State) -> State:
    """What it lacks is measured again at the end of the next round."""
    names = tuple(state["names"])
    size = len(names)
    sizes, squares = np.array(state["_sums"])
    kept = "multipliers", "prices", "mean_costs", "limits", "dual", "members", "_warned"
    means = state["scales"]["window"][:, WINDOW_MEAN]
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
        "scales": state["scales"] | {"lowest_score": means.min(0, initial=np.inf)},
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


def callback_state(state: State) -> State:
    """For `ARCPOCallback.load_state_dict`. Formats 1 and 2 had no record of masks or of normalising wrappers."""
    return {"masked": None, "normalizes": True, "moments": None} | state


def agent_state(state: State) -> State:
    """For `ARCPO.load_state_dict`."""
    state = callback_state(state)
    learner = {"signal": {}, "look_ahead": {}} | state["learner"]
    controller = state["controller"] and controller_state(state["controller"])
    if controller and learner.get("terminates") is False:  # format 2 chose γ by this flag
        controller = controller | {"fixed_length": controller["scales"].get("length", 0.0)}
    return state | {"learner": learner, "controller": controller}


def member_state(state: State) -> State:
    """For `Member.restored`. In earlier files, a plain actor-critic's member held one flat array."""
    if "tensors" in state:
        return state
    import torch

    state = dict(state)
    mlp, log_std, tensors = state.pop("mlp", None), state.pop("extra", ()), state.pop("weights", None) or {}
    if mlp:
        arrays = {"log_std": log_std} if len(log_std) else {}
        if mlp.get("mean") is not None:
            arrays |= {f"pi_features_extractor.{name}": mlp[name] for name in ("mean", "scale")}
        hidden = [f"mlp_extractor.policy_net.{2 * layer}" for layer in range(len(mlp["sizes"]) - 2)]
        rest = mlp["parameters"]
        for name, (inputs, outputs) in zip([*hidden, "action_net"], pairwise(mlp["sizes"]), strict=True):
            weight, bias, rest = np.split(rest, [inputs * outputs, (inputs + 1) * outputs])
            arrays |= {f"{name}.weight": weight.reshape(outputs, inputs), f"{name}.bias": bias}
        tensors = {name: torch.tensor(array, dtype=torch.float32) for name, array in arrays.items()}
    return state | {"tensors": tensors}


def _plain_actor_critic(mlp: State) -> State:
    """The class and the arguments that such members' spec left out, as `describe` gives them."""
    activation = "torch.nn.modules.activation", {1: "Tanh", 2: "ReLU"}[mlp["activation"]]
    arguments = {
        "net_arch": {"pi": list(mlp["sizes"][1:-1]), "vf": []},
        "activation_fn": {"@class": activation},
    }
    if mlp.get("mean") is not None:
        arguments["features_extractor_class"] = {
            "@class": ("safe_acrobot.agents.policies", "NormalizingExtractor")
        }
    policy_class = {"@class": ("stable_baselines3.common.policies", "ActorCriticPolicy")}
    return {"policy_class": policy_class, "policy_kwargs": arguments}


def policy_state(state: State) -> State:
    """For `OutputPolicy.restored`."""
    if "setup" not in state:
        state = _policy_from_format_2(state)
    if mlp := state["members"][0].get("mlp"):
        state = state | {"blueprint": state["blueprint"] | _plain_actor_critic(mlp)}
    if "record" in state["setup"]:
        return state
    members = [member | {"steps": member.get("round", 0)} for member in state["members"]]
    record = _record_of(members, max(member["steps"] for member in members), 1)
    return state | {"members": members, "setup": state["setup"] | {"record": record}}


def _policy_from_format_2(state: State) -> State:
    """Formats 1 and 2 had some of the training set-up's fields, and no more."""
    setup = {
        "cost_limits": state.get("cost_limits"),
        "cost_key": state.get("cost_key"),
        "cost_discount": state.get("cost_discount", 1.0),
        "cost_layout": None,
        "masked": None,
        "worst": {},
    }
    spec = {"env_statistics": {}, "env_moments": None} | state["blueprint"]
    defaults = {"deterministic": False, "report": None}
    return defaults | state | {"blueprint": spec, "setup": setup}


def report_state(summary: State) -> State:
    """For `Report.restored`, from the report.json of a run whose policy has no report, as in formats 1 and 2."""
    arrays = {
        name: np.array([np.inf if value is None else value for value in summary[name]])
        for name in ("cost_limits", "mean_costs", "cost_upper_bounds", "share_over_limit")
    }
    limits = {}
    for name, target, estimate, bound, share in zip(summary["cost_names"], *arrays.values(), strict=True):
        part = summary.get("limits", {}).get(name) or {"met": bound <= target, "proven": False}
        limit = part.get("limit", {})
        if limit.get("at_most") is None and limit.get("at_least") is None:
            limit = limit | {"at_most": target}
        numbers = {"target": target, "estimate": estimate, "bound": bound, "share_out_of_range": share}
        limits[name] = {"worst": np.nan} | part | numbers | {"limit": limit}
    kept = {name: summary[name] for name in ("feasible", "episodes", "mean_return", "mean_length")}
    error = np.inf if summary["return_error"] is None else summary["return_error"]
    return (
        kept | arrays | {"return_error": error, "cost_names": tuple(limits), "limits": limits, "members": ()}
    )


def settings(values: State) -> State:
    """Of a run, an agent or a callback. Up to format 4 they had a gain on the mixture's violation."""
    return {name: value for name, value in values.items() if name != "output_gain"}


def run_defaults(first_format: int) -> State:
    """The settings whose defaults were different in the format in which a sweep began."""
    defaults: State = {}
    if first_format <= 3:
        defaults |= {"cg_damping": 0.03}
    if first_format <= 1:
        defaults |= {
            "temperature": 0.1,
            "round_episodes": 4,
            "lead": 3.0,
            "gamma": 0.99,
            "gae_lambda": 0.8,
            "critic_epochs": 2,
        }
    return defaults


def preset_tables(tables: dict[str, State], first_format: int) -> dict[str, State]:
    """A preset's tables, without the keys that were added after the format in which a sweep began."""
    if first_format > 2:
        return tables
    added = {
        "acrobot": ("look_ahead", "adaptive_kl", "margin"),
        "SafeAcrobot-v0": ("temperature", "final_temperature"),
    }
    return {
        title: {name: value for name, value in table.items() if name not in added.get(title, ())}
        for title, table in tables.items()
    }


def settings_that_name_a_run(values: State) -> State:
    """So that earlier runs keep their names: without format 3's new keys at their defaults, and with `output_gain`."""
    named: State = {}
    for name, value in values.items():
        if not (name in ("look_ahead", "adaptive_kl") and value):
            named |= {name: value} | ({"output_gain": 0.0} if name == "lead" else {})
    return named
