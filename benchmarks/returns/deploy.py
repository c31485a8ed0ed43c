"""`safe-acrobot export` on finished runs. Then each file is played in onnxruntime alone, on other episodes."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import tables

from safe_acrobot.scripts.cli import main
from safe_acrobot.scripts.comparison import gather
from safe_acrobot.scripts.runs.folder import RunFolder


def played(session: onnxruntime.InferenceSession, env: str, episodes: int) -> np.ndarray:
    """A row (return, costs) for each episode."""
    envs = gym.make_vec(env, episodes)
    live = np.ones(episodes, bool)
    observations, _ = envs.reset(seed=10**6)
    totals = np.zeros((episodes, 1))
    while live.any():
        actions = session.run(["action"], {"observation": observations})[0]
        observations, rewards, terminated, truncated, info = envs.step(actions)
        totals = totals + live[:, None] * np.column_stack([rewards, info["cost"]])
        live &= ~(terminated | truncated)
    return totals


def measure(run: RunFolder) -> None:
    main(["export", str(run.path), "--out", str(file := run.path / "policy.onnx")])
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)
    report = json.loads(session.get_modelmeta().custom_metadata_map["report"])
    mixture = run.report()
    totals = played(session, run.config.env, report["episodes"] // 4)
    margins = np.subtract(report["cost_upper_bounds"], report["mean_costs"])  # about two standard errors
    errors = np.hypot(totals.std(0, ddof=1) / np.sqrt(len(totals)), [report["return_error"], *margins / 2])
    apart = np.abs(totals.mean(0) - [report["mean_return"], *report["mean_costs"]]) / np.maximum(errors, 1e-9)
    row = {"env": run.config.env, "seed": run.config.seed, "mixture": mixture["mean_return"]}
    row |= {"greedy_network": report["mean_return"], "share": report["mean_return"] / mixture["mean_return"]}
    row |= {"certified": report["feasible"], "errors_apart": float(apart.max())}
    tables.record("deploy", row, ("env", "seed"))


if __name__ == "__main__":
    for setting in gather(list(map(Path, sys.argv[1:]))):
        for run in setting.runs:
            if run.config.env in ("SafeAcrobot-v0", "SafeHopperVelocity-v0", "SafeHalfCheetahVelocity-v0"):
                measure(run)
