"""No write destroys the only copy of something better."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from known import Arms, arms
from stable_baselines3 import PPO
from toys import Scripted, many

from safe_acrobot.agents import ARCPOCallback, ConstrainedEvalCallback, Limit, certify, load_policy
from safe_acrobot.agents.storage import atomic, locked, write_text


def certified(risk):
    """Its true risk is 0.2."""
    env = Arms(lambda rng, arm: (arm, rng.random(len(arm)) < 0.2), 2)
    return certify(arms([1.0]), env, 200, [Limit(0, risk=risk)], seed=0)[0]


def ppo():
    return PPO(
        "MlpPolicy", many(), n_steps=10, batch_size=80, n_epochs=1, seed=0, policy_kwargs={"net_arch": []}
    )


def fingerprints(path):
    return {member.fingerprint() for member in load_policy(path).members}


@pytest.mark.parametrize(("method", "suffix"), [("save", "safetensors"), ("export", "onnx")])
@pytest.mark.parametrize("worse", [lambda: certified(0.1), lambda: arms([1.0])])
def test_a_file_that_met_its_limits_is_replaced_only_by_another_that_did(method, suffix, worse):
    path = Path(f"policy.{suffix}")
    getattr(certified(0.5), method)(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"policy.uncertified-1.{suffix}"):
        getattr(worse(), method)(path)
    assert path.read_bytes() == before and Path(f"policy.uncertified-1.{suffix}").exists()
    getattr(certified(0.6), method)(path)
    assert path.read_bytes() != before


def test_training_does_not_start_on_a_save_path_that_met_its_limits():
    certified(0.5).save("policy")
    model = ppo()
    with pytest.raises(ValueError, match="met its limits"):
        model.learn(80, ARCPOCallback(save_path="policy"))
    assert model.num_timesteps == 0


@pytest.mark.parametrize("limits", [[3, 4], [2, 4]])
@pytest.mark.filterwarnings("ignore::safe_acrobot.agents.LimitWarning")
def test_a_run_that_resumes_onto_its_save_path_keeps_the_members_there(limits):
    model = ppo().learn(400, ARCPOCallback([3, 4], save_path="policy"))
    model.save("model")
    before = fingerprints("policy")
    PPO.load("model", many()).learn(160, ARCPOCallback(limits, save_path="policy"), reset_num_timesteps=False)
    assert before < fingerprints("policy")
    assert sorted(os.listdir()) == ["model.zip", "policy"]


def test_a_new_run_moves_an_earlier_ones_file_aside_and_two_at_once_get_a_file_each():
    first = ppo().learn(400, callback := ARCPOCallback(save_path="policy.st"))
    before = Path("policy.st").read_bytes()
    with pytest.warns(UserWarning, match="policy.earlier-1.st"):
        PPO("MlpPolicy", many(), n_steps=10, batch_size=80).learn(80, ARCPOCallback(save_path="policy.st"))
    assert Path("policy.earlier-1.st").read_bytes() == before
    second = Path("policy.st").read_bytes()
    with pytest.warns(UserWarning, match="policy.other-1.st"):
        first.learn(80, callback, reset_num_timesteps=False)
    assert Path("policy.st").read_bytes() == second


def test_a_best_model_is_compared_with_the_folder_before_every_write():
    def keeper():
        env = Arms(lambda rng, arm: (0 * arm + env.pay, 0 * arm), 2)
        callback = ConstrainedEvalCallback(
            env, [Limit(0, risk=0.5)], eval_freq=1, best_model_save_path="best"
        )
        callback.init_callback(PPO("MlpPolicy", Scripted()).learn(0))
        callback.on_training_start({}, {})
        return callback

    slow = keeper()
    quick = keeper()
    with pytest.warns(UserWarning, match="already holds"):
        for callback, pay in (slow, 1), (quick, 100), (slow, 2):
            callback.eval_env.pay = pay
            callback.on_step()
    assert load_policy("best/best_policy.safetensors").report.mean_return == 100


def test_writers_of_one_path_never_share_a_temporary_file():
    with atomic("file") as first, atomic("file") as second:
        first.write_text("first")
        second.write_text("second")
    assert Path("file").read_text() == "first"
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda text: write_text("file", text), ["a" * 9999, "b" * 9999] * 50))
    assert os.listdir() == ["file"] and len(set(Path("file").read_text())) == 1


def test_a_write_goes_through_a_link_keeps_the_mode_and_refuses_a_pipe():
    Path("target").touch(0o600)
    Path("link").symlink_to("target")
    write_text("link", "new")
    assert Path("link").is_symlink() and Path("target").read_text() == "new"
    assert stat.S_IMODE(Path("target").stat().st_mode) == 0o600
    os.mkfifo("pipe")
    with pytest.raises(ValueError, match="pipe or a device"):
        write_text("pipe", "new")


def test_a_lock_that_is_held_names_the_file_to_delete():
    with locked(Path()), pytest.raises(ValueError, match=r"\.lock: delete it"), locked(Path(), 0):
        pass
