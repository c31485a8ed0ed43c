import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from toys import Scripted

from safe_acrobot.agents import OffPolicyARCPO
from safe_acrobot.wrappers import AddCost


def warming_up(env, seed=0):
    return OffPolicyARCPO(
        "MlpPolicy", env, [np.inf], learning_starts=10_000, policy_kwargs={"net_arch": [8]}, seed=seed
    )


def test_the_warm_up_finds_a_goal_that_fresh_noise_never_reaches():
    def reaches_the_goal(seed):
        env = AddCost(gym.make("MountainCarContinuous-v0"), lambda *_: 0.0)
        return warming_up(env, seed).learn(2000).replay.held.terminated.any()

    assert sum(map(reaches_the_goal, range(5))) >= 4


@pytest.mark.parametrize(
    ("actions", "least", "most"),
    [(spaces.Box(-1, 1, (1,)), 0.8, 1), (spaces.Box(-1, 1, (6,)), 0, 0), (spaces.Discrete(4), 0.2, 0.3)],
)
def test_only_continuous_actions_of_few_dimensions_are_held_and_none_into_the_next_episode(
    actions, least, most
):
    played = warming_up(Scripted(length=100, actions=actions)).learn(2000).replay.held.actions
    is_repeated = played[1:] == played[:-1]
    assert least <= is_repeated.mean() <= most
    assert isinstance(actions, spaces.Discrete) or not is_repeated[99::100].any()


def test_a_run_that_is_saved_in_its_warm_up_resumes_exactly():
    def new_env():
        return gym.make_vec("SafeSwimmerVelocity-v0", 2)

    agent = warming_up(new_env()).learn(1600)
    agent.save("agent")
    resumed = OffPolicyARCPO.load("agent", new_env())
    actions = [each.learn(64, reset_num_timesteps=False).replay.held.actions for each in (agent, resumed)]
    np.testing.assert_array_equal(*actions)
