"""One member as an ONNX file, which needs neither this package nor Python."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

import safe_acrobot
from safe_acrobot.agents.output_policy.blueprint import Blueprint
from safe_acrobot.agents.output_policy.graph import Graph, obstacle
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.agents.output_policy.probes import act_alike, greedy_actions, probes
from safe_acrobot.agents.report import LimitWarning, Report
from safe_acrobot.agents.storage import PathLike, atomic

OPSET = 17


def onnx_modules() -> tuple[Any, Any]:
    try:
        import onnx
        import onnxruntime
    except ImportError:
        raise ValueError('export needs ONNX: pip install "onnx>=1.17" "onnxruntime>=1.20"') from None
    return onnx, onnxruntime


def check_exportable(blueprint: Blueprint, member: Member, deterministic: bool) -> None:
    onnx_modules()
    if reason := obstacle(blueprint, member, deterministic):
        raise ValueError(f"cannot export this policy: {reason}")


class _Exported(torch.nn.Module):
    """Takes one tensor for each input, and turns the images that the env gives with their channels last."""

    def __init__(self, graph: Graph, keys: list[Any], turned: list[bool], deterministic: bool) -> None:
        super().__init__()
        self.graph, self.keys, self.turned, self.deterministic = graph, keys, turned, deterministic

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        parts = [x.permute(0, 3, 1, 2) if turn else x for x, turn in zip(inputs, self.turned, strict=True)]
        observations = parts[0] if self.keys == [None] else dict(zip(self.keys, parts, strict=True))
        return self.graph(observations, self.deterministic)


def _parts(value: Any) -> dict[Any, Any]:
    return dict(value.items()) if isinstance(value, dict | spaces.Dict) else {None: value}


def _traced(module: _Exported, feed: dict[str, np.ndarray]) -> bytes:
    file, batched = io.BytesIO(), {name: {0: "batch"} for name in (*feed, "action")}
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")  # of tracing's limits, which the check that follows looks for
        torch.onnx.export(
            module.eval(),
            tuple(torch.from_numpy(array[:2]) for array in feed.values()),
            file,  # type: ignore[arg-type]
            input_names=list(feed),
            output_names=["action"],
            dynamic_axes=batched,
            opset_version=OPSET,
            dynamo=False,
        )
    return file.getvalue()


def export(
    blueprint: Blueprint, member: Member, deterministic: bool, report: Report | None, path: PathLike
) -> None:
    """Nothing is written unless onnxruntime, on a greedy graph, agrees with the member itself."""
    check_exportable(blueprint, member, deterministic)
    onnx, runtime = onnx_modules()
    seen, graph = probes(blueprint, member), Graph(blueprint, member)
    keys = list(_parts(seen))
    if "action" in keys:
        raise ValueError(
            'cannot export this policy: its observations have a key "action", which is the output\'s name'
        )
    turned = [blueprint.turns(key) for key in keys]
    feed = {
        key or "observation": np.ascontiguousarray(np.moveaxis(array, 1, -1) if turn else array)
        for (key, array), turn in zip(_parts(seen).items(), turned, strict=True)
    }
    try:
        for greedy in dict.fromkeys([True, deterministic]):
            model = onnx.load_from_string(_traced(_Exported(graph, keys, turned, greedy), feed))
            held = {each.name for each in model.graph.input}
            for name in [name for name in feed if name not in held]:  # an input that is unused is still taken
                kind = onnx.helper.np_dtype_to_tensor_dtype(feed[name].dtype)
                model.graph.input.append(
                    onnx.helper.make_tensor_value_info(name, kind, ["batch", *feed[name].shape[1:]])
                )
            actions = runtime.InferenceSession(model.SerializeToString()).run(None, feed)[0]
            if greedy and not act_alike(
                actions, greedy_actions(blueprint, member, seen), blueprint.action_space
            ):
                raise RuntimeError("its graph acts otherwise, as when a network branches on its inputs")
    except Exception as error:  # a user's own network can fail in any way
        raise ValueError(f"cannot export this policy: {str(error).strip().splitlines()[0]}") from error
    evidence = report and {**report.to_dict(), "summary": str(report)}
    onnx.helper.set_model_props(model, {"report": json.dumps(evidence, allow_nan=False)})
    model.producer_name, model.producer_version = "safe-acrobot", safe_acrobot.__version__
    with atomic(Path(path)) as partial:
        partial.write_bytes(model.SerializeToString())
    if report is None:
        warnings.warn(
            "this policy has no certificate, so the file has none: export the one that certify returns",
            LimitWarning,
            stacklevel=3,
        )
