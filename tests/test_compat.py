"""Each private detail of SB3, Gymnasium and torch that `safe_acrobot.compat` rests on."""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.mujoco.hopper_v4 import HopperEnv
from gymnasium.envs.mujoco.swimmer_v4 import SwimmerEnv
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3 import A2C, DQN, SAC
from stable_baselines3.common.callbacks import EventCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter, summary

import safe_acrobot
from safe_acrobot import compat

ROOT = Path(__file__).parent.parent
STANDARD_LIBRARY = {"_asdict", "_exit", "_fields", "_make", "_replace"}


@pytest.fixture(scope="module")
def model():
    """It has taken 10 steps in an env whose episodes last 5."""
    env = gym.make("Pendulum-v1", max_episode_steps=5)
    return A2C("MlpPolicy", env, n_steps=5, stats_window_size=7, seed=0).learn(10)


def private_attributes(tree):
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    return [node for node in attributes if node.attr.startswith("_") and not node.attr.startswith("__")]


def test_no_other_module_uses_a_private_name_that_it_does_not_define():
    paths = [
        path
        for folder in ("safe_acrobot", "wrappers", "agents", "scripts")
        for path in (ROOT / folder).rglob("*.py")
    ]
    trees = {path: ast.parse(path.read_text()) for path in paths if path.name != "compat.py"}
    known = STANDARD_LIBRARY.union(*compat.INHERITED.values())
    for tree in trees.values():
        known |= {node.attr for node in private_attributes(tree) if isinstance(node.ctx, ast.Store)}
        known |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        known |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    foreign = [
        f"{path.name}: {node.attr}"
        for path, tree in trees.items()
        for node in private_attributes(tree)
        if node.attr not in known
    ]
    assert foreign == []


def test_every_private_method_that_is_overridden_is_listed():
    names = [name for _, name, _ in pkgutil.walk_packages(safe_acrobot.__path__, "safe_acrobot.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    classes = {each for module in modules for each in vars(module).values() if isinstance(each, type)}
    overridden = {
        name
        for cls in classes
        if cls.__module__.startswith("safe_acrobot")
        for base in cls.__mro__
        if base.__module__.startswith(("stable_baselines3", "gymnasium", "torch"))
        for name, value in vars(cls).items()
        if name[0] == "_" and name[-1] != "_" and callable(getattr(base, name, None))
    }
    assert "_on_step" in overridden
    assert overridden <= set().union(*compat.INHERITED.values())


def test_the_base_classes_have_what_is_inherited(model):
    instances = {
        "BaseAlgorithm": model,
        "EventCallback": EventCallback(),
        "ActorCriticPolicy": model.policy,
        "BaseCallback": EventCallback(),
        "VecEnv": model.env,
    }
    for base, names in compat.INHERITED.items():
        assert [name for name in names if not hasattr(instances[base], name)] == []


def test_the_models_progress(model):
    assert compat.total_timesteps(model) == 10
    assert compat.last_episode_starts(model).tolist() == [True]
    assert compat.stats_window_size(model) == 7


def test_the_last_observations_are_a_new_object_after_a_reset_and_only_then():
    model = A2C("MlpPolicy", "CartPole-v1", seed=0).learn(5)
    before = compat.last_observations(model)
    np.testing.assert_allclose(before[0], model.env.get_attr("state")[0], atol=1e-6)
    assert compat.last_observations(model.learn(0, reset_num_timesteps=False)) is before
    assert compat.last_observations(model.learn(0)) is not before


def test_every_counter_moves_in_training():
    model = DQN("MlpPolicy", "CartPole-v1", buffer_size=100, learning_starts=50, seed=0)
    before = {name: getattr(model, name) for name in compat.MODEL_COUNTERS}
    model.learn(60)
    assert [name for name, value in before.items() if getattr(model, name) == value] == []


def test_sacs_entropy_coefficient_is_among_the_saved_tensors():
    assert compat.saved_tensor_names(SAC("MlpPolicy", "Pendulum-v1", buffer_size=1)) == ["log_ent_coef"]


def test_the_parameters_of_action_noise():
    process = OrnsteinUhlenbeckActionNoise(np.array([1.0]), np.array([2.0]), theta=0.3, dt=0.4)
    assert compat.noise_mean_and_std(NormalActionNoise(np.array([1.0]), np.array([2.0]))) == (1, 2)
    assert compat.noise_mean_and_std(process) == (1, 2)
    assert compat.noise_theta_and_dt(process) == (0.3, 0.4)


def test_a_policy_acts_through_the_listed_methods(model, monkeypatch):
    observations = np.ones((1, 3), np.float32)
    expected = model.predict(observations, deterministic=True)[0]
    called = set()

    def spy_on(name):
        method = getattr(model.policy, name)
        monkeypatch.setattr(
            model.policy, name, lambda *args, **kwargs: called.add(name) or method(*args, **kwargs)
        )

    for name in compat.ACTING_METHODS:
        spy_on(name)
    actions = compat.predict_tensor(model.policy, torch.from_numpy(observations), deterministic=True)
    np.testing.assert_array_equal(actions.detach(), expected)
    model.policy(torch.from_numpy(observations))
    assert called == set(compat.ACTING_METHODS)


def test_recurrent_policies_are_told_apart():
    assert compat.is_recurrent(RecurrentActorCriticPolicy)
    assert not compat.is_recurrent(ActorCriticPolicy)


def test_a_compiled_module_wraps_the_original():
    module = torch.nn.Linear(1, 1, bias=False)
    compiled = torch.compile(module, backend="eager")
    assert compat.uncompiled(compiled) is module
    assert compat.uncompiled(module) is module
    assert list(compiled.state_dict()) == [compat.COMPILED_PREFIX + "weight"]


def test_a_summary_reaches_tensorboards_file():
    with SummaryWriter("log") as writer:
        compat.file_writer(writer).add_summary(summary.scalar("answer", 42.0))
    assert EventAccumulator("log").Reload().Scalars("answer")[0].value == 42


def test_updating_the_reward_statistics_is_what_a_step_does():
    stepped, updated = (VecNormalize(make_vec_env("Pendulum-v1", 2, seed=0)) for _ in range(2))
    stepped.reset()
    stepped.step(np.zeros((2, 1)))
    compat.update_reward_statistics(updated, stepped.get_original_reward())
    np.testing.assert_array_equal(updated.returns, stepped.returns)
    assert updated.ret_rms.var == stepped.ret_rms.var != 1


def test_the_time_limit():
    assert compat.time_limit(gym.make("CartPole-v1", max_episode_steps=12)) == 12


def test_a_robots_arguments():
    arguments = inspect.signature(HopperEnv).parameters
    robot = HopperEnv()
    for name in (
        "ctrl_cost_weight",
        "healthy_reward",
        "healthy_state_range",
        "healthy_z_range",
        "healthy_angle_range",
    ):
        assert compat.robot_argument(robot, name) == arguments[name].default
    assert compat.robot_argument(SwimmerEnv(), "healthy_reward", 0.0) == 0


def test_batched_infos_keep_a_fraction_after_an_integer_and_the_env_is_left_as_it_was():
    class WithCost(gym.Wrapper):
        def step(self, action):
            *result, _ = super().step(action)
            return *result, {"cost": 0.5 if action else 0}

    envs = gym.vector.SyncVectorEnv([lambda: WithCost(gym.make("CartPole-v1"))] * 2)
    envs.reset(seed=0)
    attributes = set(vars(envs))
    with compat.widened_infos(envs):
        assert envs.step([0, 1])[4]["cost"].tolist() == [0, 0.5]
    assert set(vars(envs)) == attributes
