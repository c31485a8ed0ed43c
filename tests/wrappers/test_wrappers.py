import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from toys import Budget, many

from safe_acrobot.wrappers import (
    AddCost,
    CostError,
    CostToInfo,
    LagrangianReward,
    VecEnvAdapter,
    VecLagrangianReward,
    VectorLagrangianReward,
)
from safe_acrobot.wrappers.costs import CostReader


@pytest.mark.parametrize(
    "cost", [1.0, 1, True, np.float32(1), np.bool_(True), [1], (1.0,), np.ones(1), {"a": 1}]
)
def test_a_cost_may_take_any_usual_form(cost):
    env = LagrangianReward(Budget(form=lambda _: cost), [0.25])
    env.reset()
    _, reward, _, _, info = env.step(1)
    assert (reward, info["unshaped_reward"]) == (0.75, 1.0)


def test_names_match_in_any_order_and_under_several_keys():
    reader = CostReader(["hazard", "more"])
    assert reader.read({"hazard": 1, "more": {"x": 2, "y": 3}}).tolist() == [1, 2, 3]
    assert reader.read({"more": {"y": 6, "x": 5}, "hazard": 4}).tolist() == [4, 5, 6]
    assert reader.arrange({"y": 9, "hazard": 7, "x": 8}, "cost_limits").tolist() == [7, 8, 9]
    with pytest.raises(CostError, match="names x, y, z"):
        reader.arrange({"x": 1, "y": 1, "z": 1}, "cost_limits")


@pytest.mark.parametrize(
    ("info", "says"),
    [
        ({}, "expected a cost"),
        ({"cost": [1, np.nan]}, "finite"),
        ({"cost": [1]}, "expected 2"),
        ({"cost": "ab"}, "numbers"),
    ],
)
def test_a_bad_cost_names_the_key_and_the_env(info, says):
    with pytest.raises(CostError, match=f"env 1.*{says}") as error:
        CostReader().read_each([{"cost": [0, 0]}, info])
    assert 'info["cost"]' in str(error.value)


@pytest.mark.parametrize("multipliers", [[-0.1, 0], [np.nan, 0], [np.inf, 0], [1, 2, 3]])
def test_bad_multipliers_are_refused(multipliers):
    with pytest.raises(ValueError, match="multipliers"):
        LagrangianReward(gym.make("SafeAcrobot-v0"), multipliers)


def test_the_vec_form_follows_new_multipliers():
    env = VecLagrangianReward(many(count=3), [0.5, 0.25])
    env.reset()
    assert env.step(np.arange(3))[1].tolist() == [0, 0.5, 0.25]
    env.set_multipliers([2, 0])
    _, rewards, _, infos = env.step(np.arange(3))
    assert rewards.tolist() == [0, -1, 0.5]
    assert [info["unshaped_reward"] for info in infos] == [0, 1, 0.5]


@pytest.mark.parametrize("form", [np.array, lambda c: {"a": c[0], "b": c[1]}, tuple])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_form_and_the_adapter_match_sb3s_own_vec_env(mode, form):
    makers = [lambda n=n: Budget(length=n, form=form) for n in (2, 3)]
    ours = VecEnvAdapter(
        VectorLagrangianReward(gym.vector.SyncVectorEnv(makers, autoreset_mode=mode), [0.5, 2])
    )
    ours.reset()
    for time in range(1, 8):
        _, rewards, dones, infos = ours.step(np.array([1, 2]))
        assert (rewards.tolist(), dones.tolist()) == ([0.5, -1.5], [time % 2 == 0, time % 3 == 0])
        assert CostReader().read_each(infos).tolist() == [[1, 0], [0, 1]]
        for info, done in zip(infos, dones, strict=True):
            assert info["TimeLimit.truncated"] == ("terminal_observation" in info) == done


def test_the_resetting_step_has_no_penalty():
    envs = VectorLagrangianReward(gym.vector.SyncVectorEnv([lambda: Budget(length=1)]), [3, 0])
    envs.reset()
    assert [envs.step([1])[1][0] for _ in range(3)] == [-2, 0, -2]


def test_the_adapter_seeds_and_keeps_terminal_observations():
    env = VecEnvAdapter(gym.make_vec("SafeAcrobot-v0", 2, max_episode_steps=1))
    single = gym.make("SafeAcrobot-v0")
    env.seed(5)
    np.testing.assert_array_equal(env.reset()[1], single.reset(seed=6)[0])
    observations, _, _, infos = env.step(np.array([0, 2]))
    np.testing.assert_allclose(infos[1]["terminal_observation"], single.step(2)[0], atol=1e-6)
    np.testing.assert_allclose(observations[1], single.reset()[0], atol=1e-6)


def test_add_cost_sees_both_observations():
    env = AddCost(gym.make("CartPole-v1"), lambda obs, action, after, info: [obs[0], action, after[0]])
    first = env.reset(seed=0)[0]
    second, *_, info = env.step(1)
    assert info["cost"] == [first[0], 1, second[0]]


def test_six_values_become_five_even_through_gym_make():
    class Six(Budget):
        def step(self, action):
            observation, reward, terminated, _, _ = super().step(action)
            return observation, reward, 7.0, terminated, False, {}

    env = CostToInfo(gym.make(gym.envs.registration.EnvSpec("Six-v0", Six, max_episode_steps=1)))
    env.reset()
    assert env.step(1)[1:] == (1.0, False, True, {"cost": 7.0})
