"""One member as an ONNX file, which needs neither this package nor Python."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from google.protobuf.message import DecodeError

import safe_acrobot
from safe_acrobot.agents.policy.export.checks import TOLERANCE, disagreement, first_actions, sample_for
from safe_acrobot.agents.policy.export.noise import NOISE, DrawsFrom, draw_inside
from safe_acrobot.agents.policy.snapshots import families
from safe_acrobot.agents.policy.snapshots.actor import NUMPY_METHODS, Actor, as_tensors
from safe_acrobot.agents.policy.snapshots.exploration import empty_memory
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec
from safe_acrobot.agents.report import LimitWarning, ObservationSample, Report
from safe_acrobot.agents.storage import PathLike, write_unless_worse
from safe_acrobot.wrappers.batches import Observations, row

OPSET = 17
RECURRENT_STEPS = 3
SAMPLED_OBSERVATIONS = 4
DRAWS = 256  # for each of those
STANDARD_ERRORS = 6  # a true copy is this far out less than once in a million exports


def onnx_modules() -> tuple[Any, Any]:
    try:
        import onnx
        import onnxruntime
    except ImportError:
        raise ValueError('export needs ONNX: pip install "onnx>=1.17" "onnxruntime>=1.20"') from None
    return onnx, onnxruntime


def check_exportable(spec: PolicySpec, member: Member, deterministic: bool) -> None:
    onnx_modules()
    if spec.env_statistics.normalization:
        reason = "a wrapper outside its VecNormalize changes observations; put VecNormalize outermost"
    elif not deterministic and (member.noise_steps or member.noise_process is not None):
        kind = "gSDE" if member.noise_steps else "Ornstein-Uhlenbeck noise"
        reason = f"{kind} keeps its noise from step to step; certify it with deterministic=True"
    elif not deterministic and families.overrides(spec.policy_class, *NUMPY_METHODS):
        reason = "its class overrides how actions are sampled; certify it with deterministic=True"
    else:
        return
    raise ValueError(f"cannot export this policy: {reason}")


class _Exported(torch.nn.Module):
    """Takes one tensor for each input of the file, and transposes the images that the env gives with channels last.

    :param keys: Of the observation's parts, or [None] if it is one array. The other inputs follow them.
    """

    def __init__(self, actor: Actor, keys: list[Any], masked: bool, deterministic: bool) -> None:
        super().__init__()
        self.actor = actor
        self.transposed = {key: actor.spec.is_transposed(key) for key in keys}
        self.masked = masked
        self.deterministic = deterministic
        self.noise_size = 0  # if it is above 0, the last input is the noise

    def forward(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        if not self.noise_size:
            return self._act(*inputs)
        with DrawsFrom(inputs[-1]):
            return self._act(*inputs[:-1])

    def with_noise(self, inputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Find how many draws the graph needs, and return `inputs` with room for them."""
        with torch.no_grad(), DrawsFrom(None) as counter:
            self._act(*(torch.from_numpy(array[:2]) for array in inputs.values()))
        self.noise_size = counter.used
        if not counter.used:
            return inputs
        return inputs | {NOISE: np.zeros((len(next(iter(inputs.values()))), counter.used), np.float32)}

    def _act(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        parts = {
            key: part.permute(0, 3, 1, 2) if transposed else part
            for (key, transposed), part in zip(self.transposed.items(), inputs, strict=False)
        }
        masks = inputs[len(parts)] if self.masked else None
        memory = {"state": inputs[-1]} if self.actor.spec.is_recurrent else {}
        actions, memory = self.actor(parts.get(None, parts), memory, self.deterministic, masks)
        return actions, *memory.values()


def _parts(observations: Observations) -> dict[Any, np.ndarray]:
    return observations if isinstance(observations, dict) else {None: observations}


def _inputs(actor: Actor, sample: ObservationSample) -> dict[str, np.ndarray]:
    """The file's inputs for a sample, in the env's own dtype and layout."""
    spec = actor.spec
    inputs = {}
    for key, array in _parts(sample.observations).items():
        array = np.moveaxis(array, 1, -1) if spec.is_transposed(key) else array
        inputs[key or "observation"] = np.ascontiguousarray(array, spec.env_dtype(key))
    others = {} if sample.masks is None else {"action_masks": sample.masks}
    if spec.is_recurrent:
        others["state"] = np.zeros((len(sample), actor.memory_sizes["state"]), np.float32)
    if taken := sorted(inputs.keys() & {*others, *_output_names(spec)}):
        raise ValueError(
            f'its observations have a key "{taken[0]}", which the file needs as a name of its own'
        )
    return inputs | others


def _output_names(spec: PolicySpec) -> list[str]:
    return ["action", "next_state"] if spec.is_recurrent else ["action"]


def _traced(module: _Exported, inputs: dict[str, np.ndarray]) -> Any:
    """The module as an ONNX model that takes a batch of any size."""
    onnx = onnx_modules()[0]
    file = io.BytesIO()
    outputs = _output_names(module.actor.spec)
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")  # of tracing's limits, which the check that follows looks for
        torch.onnx.export(
            module.eval(),
            tuple(torch.from_numpy(array[[0, -1]]) for array in inputs.values()),
            file,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=outputs,
            dynamic_axes={name: {0: "batch"} for name in (*inputs, *outputs)},
            opset_version=OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(file.getvalue())
    used = {each.name for each in model.graph.input}
    for name, array in inputs.items():
        if name not in used:  # an input that is unused is still taken
            kind = onnx.helper.np_dtype_to_tensor_dtype(array.dtype)
            model.graph.input.append(
                onnx.helper.make_tensor_value_info(name, kind, ["batch", *array.shape[1:]])
            )
    return model


def _check_state(
    session: Any, inputs: dict[str, np.ndarray], actor: Actor, sample: ObservationSample
) -> None:
    """A recurrent graph must also carry its state from step to step as the policy does."""
    memory = empty_memory(actor.memory_sizes, len(sample))
    for _ in range(RECURRENT_STEPS):
        actor.act(sample.observations, memory, deterministic=True, masks=None, rng=np.random.default_rng(0))
        inputs = inputs | {"state": session.run(["next_state"], inputs)[0]}
    if not np.allclose(inputs["state"], memory["state"], atol=TOLERANCE):
        raise ValueError(
            "its graph keeps another state than the policy does. Does its class change the LSTM's step?"
        )


def _check_sampling(
    session: Any, inputs: dict[str, np.ndarray], actor: Actor, sample: ObservationSample
) -> None:
    """A graph that samples must have the policy's mean action, and mean squared action, on some observations."""
    for index in np.unique(np.linspace(0, len(sample) - 1, SAMPLED_OBSERVATIONS).astype(int)):
        rows = np.full(DRAWS, index)
        masks = None if sample.masks is None else sample.masks[rows]
        repeated = ObservationSample(row(sample.observations, rows), masks)
        expected = first_actions(actor.spec, actor.member, repeated, deterministic=False, seed=index)
        found = session.run(["action"], {name: array[rows] for name, array in inputs.items()})[0]
        draws = np.array([expected.reshape(DRAWS, -1), found.reshape(DRAWS, -1)], float)
        moments = np.concatenate([draws, np.square(draws)], axis=2)
        error = np.sqrt(moments.var(1).sum(0) / DRAWS) + TOLERANCE * np.abs(moments).max((0, 1))
        if (np.ptp(moments.mean(1), axis=0) > STANDARD_ERRORS * error).any():
            raise ValueError(
                "its graph samples otherwise than the policy does; certify it with deterministic=True"
            )


def _checked_model(
    spec: PolicySpec, member: Member, deterministic: bool, masked: bool, sample: ObservationSample
) -> Any:
    """The ONNX model, once onnxruntime has been seen to agree with the member on its deterministic form."""
    actor = Actor(spec, member)
    if masked and sample.masks is None:
        with torch.no_grad():
            shape = actor.outputs(as_tensors(sample.observations))[0].shape
        sample = ObservationSample(sample.observations, np.ones(shape, bool))
    keys = list(_parts(sample.observations))
    inputs = _inputs(actor, sample)
    runtime = onnx_modules()[1]

    model = _traced(_Exported(actor, keys, masked, deterministic=True), inputs)
    session = runtime.InferenceSession(model.SerializeToString())
    if count := disagreement(session.run(["action"], inputs)[0], spec, member, sample):
        raise ValueError(
            f"its graph acts otherwise on {count}. Likely causes: Python code that branches on an observation's "
            "values, where torch.where would do, or an override of predict"
        )
    if spec.is_recurrent:
        _check_state(session, inputs, actor, sample)
    if not deterministic:
        module = _Exported(actor, keys, masked, deterministic=False).eval()
        model = _traced(module, module.with_noise(inputs))
        draw_inside(onnx_modules()[0], model)
        _check_sampling(runtime.InferenceSession(model.SerializeToString()), inputs, actor, sample)
    return model


def _is_feasible(path: Path) -> bool:
    """Whether the file is an export of a policy that met its limits."""
    try:
        properties = onnx_modules()[0].load_from_string(path.read_bytes()).metadata_props
        return any(each.key == "report" and json.loads(each.value)["feasible"] for each in properties)
    except (DecodeError, ValueError, LookupError, TypeError):
        return False


def export(
    spec: PolicySpec,
    member: Member,
    deterministic: bool,
    masked: bool,
    report: Report | None,
    path: PathLike,
) -> None:
    """Write the file. If anything fails, a file that is already there stays."""
    check_exportable(spec, member, deterministic)
    try:
        model = _checked_model(spec, member, deterministic, masked, sample_for(spec, member, report))
    except Exception as error:  # a user's own network can fail in any way
        raise ValueError(f"cannot export this policy: {str(error).strip().splitlines()[0]}") from error
    evidence = report and {**report.to_dict(), "summary": str(report)}
    metadata = {"report": json.dumps(evidence, allow_nan=False)}
    if (moments := spec.env_statistics.moments) is not None:
        metadata["observation_statistics"] = json.dumps(
            {"mean": moments[0].tolist(), "var": moments[1].tolist()}
        )
        warnings.warn(
            "this file takes observations as Gymnasium's NormalizeObservation gave them in training, not raw ones. "
            'The mean and variance to normalise them with are in its metadata, under "observation_statistics".',
            LimitWarning,
            stacklevel=3,
        )
    onnx_modules()[0].helper.set_model_props(model, metadata)
    model.producer_name = "safe-acrobot"
    model.producer_version = safe_acrobot.__version__
    write_unless_worse(path, model.SerializeToString(), report is not None and report.feasible, _is_feasible)
    if report is None:
        warnings.warn(
            "this policy has no certificate, so the file has no report: export the one that certify returns",
            LimitWarning,
            stacklevel=3,
        )
