from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_acrobot.agents import OffPolicyARCPO
from safe_acrobot.agents.training.off_policy import clock


class Counter(gym.Env):
    """It observes its own number and the time. Each step earns 1 and costs the time."""

    observation_space = spaces.Box(0, 1e3, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, number, length, terminates):
        self.number, self.length, self.terminates = number, length, terminates

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return np.float32([self.number, 0]), {}

    def step(self, action):
        self.time += 1
        over = self.time == self.length
        ends = over and self.terminates, over and not self.terminates
        return np.float32([self.number, self.time]), 1.0, *ends, {"cost": self.time}


def collected(makers, vector, steps, **keywords):
    env = DummyVecEnv(makers) if vector == "sb3" else gym.vector.SyncVectorEnv(makers, autoreset_mode=vector)
    small = {"policy_kwargs": {"net_arch": [4]}, "learning_starts": 10**6}
    return OffPolicyARCPO("MlpPolicy", env, [1], seed=0, **small, **keywords).learn(steps)


@pytest.mark.filterwarnings("ignore:no episode has ended")
@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=1, max_size=3),
    st.sampled_from(["sb3", "SameStep", "NextStep"]),
    st.integers(1, 6),
    st.sampled_from([100, 1000]),
)
def test_returns_follow_one_episode_of_one_env_and_bootstrap_only_past_a_time_limit(
    envs, vector, n_steps, size
):
    makers = [lambda number=number, each=each: Counter(number, *each) for number, each in enumerate(envs)]
    with mock.patch.object(clock, "FEWEST_TIMEOUTS", np.inf):  # these envs show the time only for this test
        agent = collected(makers, vector, 330, buffer_size=size)
    gamma = 0.9
    batch = agent.replay.sample(400, n_steps, gamma, np.random.default_rng(0))
    short = 0
    for i, ((number, start), (last_number, end)) in enumerate(
        zip(batch.observations.astype(int), batch.last_observations.astype(int), strict=True)
    ):
        length, terminates = envs[number]
        assert last_number == number and start < end <= min(start + n_steps, length)
        short += end < min(start + n_steps, length)  # only at the newest rows
        powers = gamma ** np.arange(end - start)
        expected = powers.sum(), powers @ np.arange(start + 1, end + 1)
        np.testing.assert_allclose(batch.returns[:, i], expected, rtol=1e-5)
        ahead = 0 if terminates and end == length else gamma ** (end - start)
        np.testing.assert_allclose(batch.discounts[i], ahead, rtol=1e-5)
    assert short < 0.25 * 400


def test_a_buffer_that_cannot_fit_is_refused_before_the_first_step():
    env = Counter(0, 5, True)
    env.observation_space = spaces.Box(0, 1e3, (2,))
    agent = OffPolicyARCPO("MlpPolicy", env, [1], buffer_size=10**9)
    agent.replay = type(agent.replay)(10**9, (10**5, 1, 2, 1))
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB, and .* pass buffer_size=[\d_]+ or less"):
        agent.learn(10**9)
    assert agent.num_timesteps == 0


def test_memory_is_taken_only_for_the_steps_of_the_run():
    agent = collected([lambda: Counter(0, 5, True)], "sb3", 200, buffer_size=10**9)
    assert agent.replay.held.observations.base.nbytes < 10_000


@pytest.mark.parametrize(
    ("reading", "is_clock"),
    [(lambda time: time, True), (lambda time: 1 - time / 7, True), (lambda time: time % 3, False)],
)
def test_a_time_limit_is_an_end_only_if_the_observation_shows_the_time(reading, is_clock):
    def make():
        env = Counter(0, length=7, terminates=False)
        return gym.wrappers.TransformObservation(env, lambda seen: np.float32([0, reading(seen[1])]), None)

    latest = collected([make], "sb3", 140).replay.latest(70)
    assert latest.terminated.sum() == (10 if is_clock else 0)
