import errno
import json
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import SMALL, launch, wait_for

from safe_acrobot.agents import load_policy
from safe_acrobot.agents.storage import load_state
from safe_acrobot.scripts.runs.folder import RunFolder

TRAIN = [
    "train",
    *SMALL,
    "--limits",
    3,
    3,
    "--steps",
    160_000,
    "--set",
    "n_steps=70",
    "--set",
    "checkpoint_seconds=0.05",
]
FIXTURES = Path(__file__).parents[1] / "fixtures"


def outcome(name):
    """All that a run produced, less its timings."""
    run = RunFolder(Path(name))
    policy = load_state(run.path / "checkpoint.safetensors", "checkpoint")["trainee"]["duals"]["policy"]
    return {
        "weights": {key: value.numpy().tobytes() for key, value in policy.items()},
        "output": [member.fingerprint() for member in load_policy(name).members],
        "report": {key: value for key, value in run.report().items() if "seconds" not in key},
        "progress": {key: column.tobytes() for key, column in run.progress().items() if key != "seconds"},
        "events": [
            (event.step, event.value) for event in EventAccumulator(name).Reload().Scalars("cost/first_link")
        ],
    }


@pytest.mark.slow
def test_a_run_stopped_by_each_signal_in_turn_ends_bit_for_bit_as_one_left_alone(cli):
    cli(*TRAIN, "--out", "alone")
    words = [*TRAIN, "--out", "run"]
    table = Path("run/progress.csv")
    rng = random.Random(0)
    for share, number, status in (
        (0.1, signal.SIGKILL, -9),
        (0.3, signal.SIGTERM, 143),
        (0.5, signal.SIGINT, 130),
    ):
        size = share * Path("alone/progress.csv").stat().st_size
        process = launch(*words)
        words = ["resume", "run"]
        wait_for(lambda size=size: table.exists() and table.stat().st_size > size)
        time.sleep(rng.uniform(0, 0.05))
        process.send_signal(number)
        errors = process.communicate()[1]
        assert process.returncode == status and "Traceback" not in errors
        assert ("safe-acrobot resume run" in errors) == (number != signal.SIGKILL)
    cli("resume", "run")
    assert outcome("run") == outcome("alone")


@pytest.mark.parametrize(
    ("saves", "limits"), [(0, [3, 3]), (2, [3, 3]), (5, ["at_most=5, risk=0.2", 'at_most=0.5, of="max"'])]
)
@pytest.mark.slow
def test_a_full_disk_leaves_the_last_whole_checkpoint(cli, monkeypatch, saves, limits):
    short = [*TRAIN, "--steps", 8000, "--set", "checkpoint_seconds=0", "--limits", *limits]
    write = Path.write_bytes
    calls = []

    def filling(path, data):
        calls.append(path)
        if len(calls) <= saves:
            return write(path, data)
        write(path, data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling)
        result = cli(*short, "--out", "run")
    assert result.status == 1 and "No space left" in result.err
    cli("resume", "run"), cli(*short, "--out", "alone")
    assert outcome("run") == outcome("alone")


def test_a_cost_that_turns_nan_stops_the_run_and_leaves_its_checkpoint(cli):
    result = cli(
        "train",
        "--env",
        "toys:Budget-v0",
        "--steps",
        9999,
        "--set",
        "env_kwargs.fail_after=100",
        "--set",
        "checkpoint_seconds=0",
        "--out",
        "run",
    )
    assert result.status == 2 and 'env 0: expected finite costs in info["cost"]' in result.err
    assert load_state("run/checkpoint.safetensors", "checkpoint")["trainee"]["duals"]["counters"][0] == 768


@pytest.mark.parametrize(
    "name",
    ["format-1-arcpo", "format-1-sac", "format-2-limits", "format-3-ppo", "format-4-arcpo", "format-5-arcpo"],
)
@pytest.mark.slow
def test_a_stored_run_opens_whole(cli, name):
    shutil.copytree(FIXTURES / name, "run")
    run = RunFolder(Path("run"))
    stored = run.report()
    consent = ["--env", run.config.env]
    fresh = cli("evaluate", "run", *consent, "--seed", 0, "--episodes", 400, "--json").json
    assert fresh["mean_return"] == pytest.approx(stored["mean_return"], abs=5 * stored["return_error"])
    assert fresh["mean_costs"] == pytest.approx(stored["mean_costs"], rel=0.15, abs=0.5)
    assert cli("plot", "run", "--out", "a.png").status == 0
    exported = cli("export", "run", *consent, "--out", "a.onnx", "--episodes", 16, "--json")
    assert exported.json["deterministic"] and Path("a.onnx").exists()
    Path("run/report.json").unlink()
    Path("run/settings.toml").write_text(
        run.config.model_copy(update={"steps": stored["steps"] + 800}).toml()
    )
    assert cli("export", "run", *consent, "--out", "a.onnx").status == 2  # it is unfinished now
    rounds = run.progress()["steps"]
    assert cli("resume", "run", *consent, "--json").json["steps"] >= stored["steps"] + 800
    np.testing.assert_array_equal(run.progress()["steps"][: len(rounds)], rounds)


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:-3] + b"\0\1\2"]
)
@pytest.mark.parametrize(
    "name", ["policy.safetensors", "checkpoint.safetensors", "run.json", "settings.toml", "report.json"]
)
def test_a_damaged_file_gets_one_line_that_names_it(refused, name, damage):
    shutil.copytree(FIXTURES / "format-1-arcpo", "run")
    Path("run", name).write_bytes(damage(Path("run", name).read_bytes()))
    if resuming := name.startswith("checkpoint"):
        Path("run/report.json").unlink()
    assert name in refused("resume" if resuming else "evaluate", "run")


def test_a_run_from_a_newer_version_says_so(refused):
    shutil.copytree(FIXTURES / "format-1-arcpo", "run")
    Path("run/run.json").write_text(json.dumps({"format": 99}))
    assert "newer" in refused("resume", "run")
    with pytest.raises(ValueError, match="newer"):
        load_policy("run")


def test_a_finished_run_gets_its_lost_policy_back_and_refuses_other_limits(cli, refused):
    first = cli(*TRAIN, "--steps", 2000, "--out", "run", "--json").json
    Path("run/policy.safetensors").unlink()
    assert (
        cli("resume", "run", "--json").json["summary"] == first["summary"] == str(load_policy("run").report)
    )
    edited = RunFolder(Path("run")).config.model_copy(update={"limits": [1.0, 1.0]})
    Path("run/settings.toml").write_text(edited.toml())
    assert "limits" in refused("resume", "run")
