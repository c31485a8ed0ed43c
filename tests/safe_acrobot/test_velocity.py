import doctest
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from safe_acrobot.agents import ARCPO
from safe_acrobot.velocity import env as single
from safe_acrobot.velocity import vector_env

THRESHOLDS = {"Hopper": 0.7402, "HalfCheetah": 3.2096, "Swimmer": 0.2282, "Walker2d": 2.3415, "Ant": 2.6222}
pytestmark = pytest.mark.filterwarnings("ignore:.*is out of date")


@pytest.mark.parametrize("robot", THRESHOLDS)
def test_each_is_gymnasiums_robot_with_a_cost_for_speed(robot):
    ours = gym.make(f"Safe{robot}Velocity-v0")
    theirs = gym.make(f"{robot}-v4")
    np.testing.assert_array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    ours.action_space.seed(0)
    costs = []
    for step in range(60):
        for env in (ours, theirs) * (step == 5):  # a shove, so that some steps are too fast
            env.unwrapped.data.qvel[0] = 2 * THRESHOLDS[robot]
        action = ours.action_space.sample()
        (*found, info) = ours.step(action)
        (*expected, known) = theirs.step(action)
        np.testing.assert_equal(found, expected)
        speed = np.hypot(known["x_velocity"], known["y_velocity"]) if robot == "Ant" else known["x_velocity"]
        assert info["cost"] == (speed > THRESHOLDS[robot])
        costs.append(info["cost"])
    assert set(costs) == {0, 1} and ours.spec.max_episode_steps == 1000 and ours.unwrapped.cost_limits == 25


@pytest.mark.parametrize(("mode", "threads"), [("NextStep", 1), ("SameStep", 2)])
@pytest.mark.parametrize("robot", THRESHOLDS)
def test_the_batch_agrees_with_single_envs_across_resets(robot, mode, threads):
    name = f"Safe{robot}Velocity-v0"
    mode = gym.vector.AutoresetMode(mode)
    ours = gym.make_vec(name, 3, max_episode_steps=25, autoreset_mode=mode, num_threads=threads)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(name, max_episode_steps=25)] * 3, autoreset_mode=mode)
    np.testing.assert_array_equal(ours.reset(seed=5)[0], theirs.reset(seed=5)[0])
    ours.action_space.seed(0)
    for _ in range(60):
        actions = ours.action_space.sample()
        (*found, info) = ours.step(actions)
        (*expected, known) = theirs.step(actions)
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-6)
        for one, other in (info, known), (info.get("final_info", {}), known.get("final_info", {})):
            assert (one.get("cost", np.zeros(3)) == other.get("cost", 0)).all()


def test_training_on_the_batch_resumes_to_the_same_bits():
    def make():
        return gym.make_vec("SafeHopperVelocity-v0", 4)

    agent = ARCPO("MlpPolicy", make(), n_steps=50, seed=0).learn(400)
    agent.save("agent")
    runs = [each.learn(400, reset_num_timesteps=False) for each in (agent, ARCPO.load("agent", make()))]
    np.testing.assert_array_equal(*(run.policy.parameters_to_vector() for run in runs))


@pytest.mark.parametrize(
    ("actions", "says"), [(np.zeros((2, 2)), "shape"), ([[0] * 3, [np.nan] * 3], "env 1")]
)
def test_bad_actions_are_named(actions, says):
    envs = gym.make_vec("SafeHopperVelocity-v0", 2)
    envs.reset()
    with pytest.raises(ValueError, match=says):
        envs.step(actions)


@pytest.mark.parametrize("module", [single, vector_env])
def test_the_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def in_python(code, **variables):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )


def test_without_the_extra_one_line_says_what_to_install():
    code = "import sys, gymnasium; sys.modules['mujoco'] = None; gymnasium.make('safe_acrobot:SafeAntVelocity-v0')"
    assert "pip install" in in_python(code).stderr.splitlines()[-1]


def test_the_batch_draws_a_frame_for_each_env():
    if in_python("import mujoco; mujoco.GLContext(8, 8)", MUJOCO_GL="osmesa").returncode:
        pytest.skip("this machine has no OSMesa")
    code = """
import gymnasium as gym, safe_acrobot
envs = gym.make_vec("SafeAntVelocity-v0", 2, render_mode="rgb_array", width=48, height=32)
envs.reset(seed=0)
first, second = envs.render()
print(first.shape, first.std() > 5, (first != second).any())"""
    assert in_python(code, MUJOCO_GL="osmesa").stdout.strip() == "(32, 48, 3) True True"
