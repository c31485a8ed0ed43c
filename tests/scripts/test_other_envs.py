"""The command on other people's envs, with their limits, and on to deployment."""

import json
import os
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from toys import SMALL, Budget, Spaces

from safe_acrobot.agents import evaluate
from safe_acrobot.scripts.sweeps.plan import plan

BRIEF = ["--steps", 600, "--set", "episodes=16", "--out", "run", "--json"]
TINY = spaces.Box(0, 255, (7, 7, 3), np.uint8)


@pytest.mark.slow
def test_workers_step_the_env_in_other_processes(cli):
    class Elsewhere(gym.Env):
        observation_space = spaces.Box(0, 1, (1,))
        action_space = spaces.Discrete(2)
        parent = os.getpid()

        def reset(self, *, seed=None, options=None):
            return np.zeros(1, np.float32), {}

        def step(self, action):
            return (
                self.reset()[0],
                float(os.getpid() != self.parent),
                True,
                False,
                {"cost": int(action) and 0.5},
            )

    gym.register("Elsewhere-v0", Elsewhere, disable_env_checker=True)
    report = cli("train", "--env", "Elsewhere-v0", "--limits", 1, "--env-workers", 2, *BRIEF).json
    assert report["mean_return"] == 1 and 0 < report["mean_costs"][0] < 0.5


def test_a_simulator_that_allows_one_copy_is_never_opened_twice(cli):
    class Rig(Budget):
        open = False

        def __init__(self):
            assert not Rig.open, "the simulator is in use"
            Rig.open = True
            super().__init__()

        def close(self):
            Rig.open = False

    gym.register("Rig-v0", Rig, disable_env_checker=True)
    assert cli("train", "--env", "Rig-v0", "--set", "num_envs=1", *BRIEF).json["episodes"] == 16
    assert cli("export", "run", "--out", "a.onnx", "--json").json["episodes"] == 16


@pytest.mark.parametrize(("name", "space"), [("Tiny-v0", TINY), ("TinyDict-v0", spaces.Dict(view=TINY))])
def test_a_picture_too_small_for_a_convolution_trains(cli, name, space):
    gym.register(name, lambda: Spaces(space, spaces.Discrete(3)), disable_env_checker=True)
    assert cli("train", "--env", name, *BRIEF).json["mean_return"] == 10


def test_limits_from_a_config_reach_the_report_the_plot_and_the_exported_file(cli):
    limits = 'first_link = { at_most = 20, risk = 0.4 }\nsecond_link = { at_most = 0.9, of = "mean" }'
    Path("a.toml").write_text(f"[limits]\n{limits}")
    assert (
        "the sum passed 20 in"
        in cli("train", *SMALL, "--config", "a.toml", "--steps", 3000, "--out", "run").out
    )
    cli("plot", "run", "--out", "a.svg")
    assert "average per step" in Path("a.svg").read_text()
    result = cli("export", "run", "--out", "a.onnx", "--sample", "--episodes", 400, "--json")
    session = onnxruntime.InferenceSession("a.onnx")
    inside = json.loads(session.get_modelmeta().custom_metadata_map["report"])
    assert inside["limits"] == result.json["limits"] and result.status == 3 * (not inside["feasible"])

    class Deployed:
        def predict(self, observations, **_):
            return session.run(None, {"observation": observations})[0], None

    again = evaluate(Deployed(), gym.make_vec("SafeAcrobot-v0", 100, max_episode_steps=50), 400, [9, 9], 0)
    assert again.mean_costs[1] / 50 == pytest.approx(inside["mean_costs"][1], abs=0.015)


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["--limits", "at_most=50, risk=5", 50], "write 0.05"),
        (["--limits", 'at_most=5, of="peak"', 50], "found 'peak'"),
        (["--max-cost", 500], "max_cost"),
        (["--env-workers", 2, "--set", "num_envs=3"], "env_workers"),
    ],
)
def test_a_mistake_is_named_before_a_folder_is_made(refused, words, says):
    assert says in refused("train", *words, "--out", "run") and not Path("run").exists()


def test_a_format_1_sweep_carries_on_with_its_own_runs(cli):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-1-sweep", "old")
    before = {path: path.read_bytes() for path in Path("old/out").glob("*/report.json")}
    for _ in range(2):
        assert cli("sweep", "old/sweep.toml", "--out", "old/out").status in (0, 3)
    assert before == {path: path.read_bytes() for path in Path("old/out").glob("*/report.json")} != {}


@pytest.mark.parametrize(
    ("first_format", "name"), [(1, "base-d596e5e360-seed0"), (2, "base-2a4ad2a26b-seed0")]
)
def test_a_sweep_of_an_earlier_format_keeps_the_names_of_its_acrobot_runs(first_format, name):
    """The names are those that commit e48ce7f gives."""
    assert plan({}, first_format)[0].name == name
