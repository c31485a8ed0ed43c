import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from toys import Always, Scripted

from safe_acrobot.agents import ARCPOCallback, evaluate
from safe_acrobot.wrappers import AddCost, CostError, VecEnvAdapter, VectorAddCost


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
@pytest.mark.parametrize("form", [lambda x: x, lambda x: np.column_stack([x]), lambda x: {"moved": x}])
def test_a_vector_cost_sees_each_episodes_own_last_step(mode, form):
    envs = gym.vector.SyncVectorEnv([lambda n=n: Scripted(length=n) for n in (3, 5)], autoreset_mode=mode)
    envs = VectorAddCost(
        envs, lambda before, action, after, info: form((after - before)[:, 0] * info["cost"])
    )
    assert evaluate(Always(0), envs, 6, [9]).mean_costs == 4


def test_a_cost_that_is_not_batched_is_named():
    with pytest.raises(CostError, match="each of the 2 envs"):
        evaluate(Always(0), VectorAddCost(gym.vector.SyncVectorEnv([Scripted] * 2), lambda *_: 1.0), 2, [9])


@pytest.mark.parametrize("form", [lambda x: x, lambda x: {"speed": x}])
def test_an_int_from_the_first_env_does_not_round_the_others(form):
    def make():
        return gym.vector.SyncVectorEnv([lambda x=x: Scripted(lambda *_: form(x)) for x in (0, 0.5)])

    callback = ARCPOCallback([1])
    PPO("MlpPolicy", VecEnvAdapter(make()), n_steps=40, batch_size=80, n_epochs=1).learn(80, callback)
    assert evaluate(Always(0), make(), 2, [1]).mean_costs == 2.5 == callback.controller.mean_costs


def test_episode_statistics_survive_another_envs_reset():
    envs = gym.vector.SyncVectorEnv([lambda: AddCost(gym.make("CartPole-v1"), lambda *_: 0.0)] * 4)
    env = VecEnvAdapter(gym.wrappers.vector.RecordEpisodeStatistics(envs))
    callback = ARCPOCallback([1])
    model = PPO("MlpPolicy", env, n_steps=100, batch_size=400, n_epochs=1, seed=0).learn(400, callback)
    assert np.mean([info["r"] for info in model.ep_info_buffer]) == pytest.approx(
        callback.latest["arcpo/return"]
    )
