"""SB3's own files carry the multipliers."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback
from toys import Budget, Scripted, many

from safe_acrobot.agents import ARCPOCallback, Limit, LimitWarning, certify
from safe_acrobot.agents.storage import StorageError

SMALL = {"n_steps": 40, "batch_size": 40, "n_epochs": 1, "seed": 0, "policy_kwargs": {"net_arch": []}}


def throttle():
    """Power from 0 to 1 is both the reward and the cost, so the best return is the limit."""

    class Throttle(Scripted):
        def step(self, action):
            observation, _, terminated, truncated, info = super().step(action)
            return 0 * observation, info["cost"], terminated, truncated, info

    return many(
        Throttle, 8, cost=lambda _, action: (float(action[0]) + 1) / 2, actions=spaces.Box(-1, 1, (1,))
    )


class Watch(BaseCallback):
    """Notes the multipliers at each step, and at `killed_at` ends the run with no chance to clean up."""

    def __init__(self, lagrangian, killed_at=None):
        super().__init__()
        self.lagrangian = lagrangian
        self.killed_at = killed_at
        self.multipliers = {}

    def _on_step(self):
        self.multipliers[self.num_timesteps] = self.lagrangian.multipliers[0]
        if self.num_timesteps == self.killed_at:
            raise KeyboardInterrupt
        return True


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        (PPO, {"n_steps": 20, "batch_size": 160, "n_epochs": 3, "learning_rate": 0.02}),
        (SAC, {"train_freq": 2, "batch_size": 64, "learning_rate": 0.02, "gamma": 0.0, "buffer_size": 9000}),
    ],
)
@pytest.mark.slow
def test_a_killed_run_resumes_from_its_checkpoint_with_its_multipliers_and_ends_certified(
    algorithm, settings
):
    model = algorithm("MlpPolicy", throttle(), seed=0, policy_kwargs={"net_arch": [8]}, **settings)
    lagrangian = ARCPOCallback([3])
    before = Watch(lagrangian, killed_at=4000)
    with pytest.raises(KeyboardInterrupt):
        model.learn(8000, [lagrangian, CheckpointCallback(200, "saved"), before])

    model = algorithm.load("saved/rl_model_3200_steps", throttle())
    lagrangian = ARCPOCallback([3])
    after = Watch(lagrangian)
    model.learn(4800, [lagrangian, after], reset_num_timesteps=False)
    assert after.multipliers[3208] == before.multipliers[3200] > 0
    report = certify(lagrangian.output_policy, throttle(), 1000, seed=0)[1]
    assert report.feasible
    assert report.mean_return > 2.4


@pytest.fixture
def saved():
    """The multipliers of a run in model.zip."""
    PPO("MlpPolicy", Budget(), **SMALL).learn(200, callback := ARCPOCallback([1, 1])).save("model")
    assert callback.multipliers.all()
    return callback.multipliers


def first_multipliers(callback, **arguments):
    PPO.load("model", Budget()).learn(0, callback, **{"reset_num_timesteps": False} | arguments)
    return callback.multipliers


@pytest.mark.slow
def test_the_file_loads_where_this_package_is_not_installed(saved):
    code = (
        "import sys; sys.modules['safe_acrobot'] = None; from stable_baselines3 import PPO; PPO.load('model')"
    )
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)
    assert ":serialized:" not in json.dumps(
        json.loads(zipfile.ZipFile("model.zip").read("data"))["safe_acrobot"]
    )


def test_changed_limits_say_what_was_kept(saved):
    with pytest.warns(LimitWarning, match=r"\[1.0, 1.0\], and now has \[2.0, 1.0\].*were kept"):
        np.testing.assert_array_equal(first_multipliers(ARCPOCallback([2, 1])), saved)
    for other in {"cost_limits": [Limit(1, risk=0.1), 1]}, {"cost_limits": [1, 1], "cost_discount": 0.9}:
        with pytest.warns(LimitWarning, match="Nothing was kept"):
            assert not first_multipliers(ARCPOCallback(**other)).any()
    assert not first_multipliers(ARCPOCallback([2, 1]), reset_num_timesteps=True).any()


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda entry: entry | {"state": entry["state"].replace("1", "2")}, "damaged"),
        (lambda entry: entry | {"state": None}, "damaged"),
        (lambda entry: entry | {"format": 99}, "newer safe-acrobot"),
        (lambda entry: "__import__('os').mkdir('ran')", "not written by safe-acrobot"),
        (lambda entry: {"multipliers": [1, 2]}, "not written by safe-acrobot"),
    ],
)
def test_a_damaged_or_foreign_entry_gets_a_clear_error(saved, change, says):
    with zipfile.ZipFile("model.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    data = json.loads(files["data"])
    files["data"] = json.dumps(data | {"safe_acrobot": change(data["safe_acrobot"])})
    with zipfile.ZipFile("model.zip", "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    with pytest.raises(StorageError, match=says):
        first_multipliers(ARCPOCallback([1, 1]))
    assert not Path("ran").exists()


def test_a_stored_entry_of_format_3_still_resumes():
    stored = json.loads((Path(__file__).parents[3] / "fixtures" / "format-3-sb3-entry.json").read_text())
    model = PPO("MlpPolicy", Budget(), **SMALL)
    model.safe_acrobot = stored["entry"]
    model.learn(0, callback := ARCPOCallback([1, 1]), reset_num_timesteps=False)
    assert callback.multipliers.tolist() == stored["multipliers"]
