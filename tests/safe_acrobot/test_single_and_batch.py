"""A single env and its batch accept and refuse the same things."""

import copy
import os
import pickle
import signal

import gymnasium as gym
import numpy as np
import pytest

from safe_acrobot.navigation.vector_env import NavigationVectorEnv

IDS = ["SafeAcrobot-v0", "SafeAntVelocity-v0", "SafePointGoal1-v0"]


def is_refused(call):
    try:
        call()
    except ValueError:
        return True
    return False


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("value", [np.nan, np.inf, "1", True, np.True_, 1, 0.5, 7, None])
def test_they_take_the_same_actions(name, value):
    single = gym.make(name).unwrapped
    batch = gym.make_vec(name, 1)
    single.reset()
    batch.reset()
    action = np.full(single.action_space.shape, value) if single.action_space.shape else value
    assert is_refused(lambda: single.step(action)) == is_refused(lambda: batch.step([action]))


@pytest.mark.parametrize("name", IDS)
def test_none_steps_before_it_is_started_or_takes_an_unknown_option(name):
    single = gym.make(name).unwrapped
    batch = gym.make_vec(name, 2)
    batch.reset(options={"reset_mask": np.array([True, False])})
    for env in single, batch:
        with pytest.raises(ValueError, match="unknown reset option"):
            env.reset(options={"stat": 0})
        with pytest.raises(gym.error.ResetNeeded):
            env.step(env.action_space.sample())
    batch.reset(options={"reset_mask": np.array([False, True])})
    batch.step(batch.action_space.sample())


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_does(name, duplicate):
    env = gym.make(name)
    env.reset(seed=0)
    action = env.action_space.sample()
    for _ in range(5):
        env.step(action)
    other = duplicate(env)
    np.testing.assert_equal(other.step(action), env.step(action))
    np.testing.assert_equal(other.reset(), env.reset())


@pytest.mark.parametrize(("name", "count", "status"), zip(IDS, [16384, 8, 8], [0, 1, 1], strict=True))
def test_a_threaded_batch_steps_or_raises_after_a_fork(name, count, status):
    envs = gym.make_vec(name, count, num_threads=2)
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    if not (child := os.fork()):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(20)
        try:
            envs.step(envs.action_space.sample())
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == status


@pytest.mark.parametrize("task", ["Goal1", "Circle1"])
def test_a_batch_that_is_built_directly_has_its_tasks_time_limit(task):
    envs = NavigationVectorEnv(robot="Point", task=task)
    envs.reset(seed=0)
    truncated = [envs.step(np.zeros((1, 2)))[3][0] for _ in range(1000)]
    assert truncated.index(True) + 1 == gym.spec(f"SafePoint{task}-v0").max_episode_steps
