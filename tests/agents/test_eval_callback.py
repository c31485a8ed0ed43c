import numpy as np
import pytest
import torch
from known import Arms
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from toys import Scripted, many

from safe_acrobot.agents import ARCPOCallback, ConstrainedEvalCallback, certify
from safe_acrobot.wrappers import LagrangianReward

SMALL = {"n_steps": 200, "batch_size": 200, "n_epochs": 1, "seed": 0, "policy_kwargs": {"net_arch": []}}


def crashes(chance):
    return Arms(lambda rng, arm: (rng.random(len(arm)), 100 * (rng.random(len(arm)) < chance)), 2, 100)


@pytest.mark.parametrize(("chance", "least", "most"), [(0.201, 0, 1), (0.02, 18, 20)])
def test_a_whole_run_of_tests_shares_one_chance_of_error(chance, least, most):
    model, kept = PPO("MlpPolicy", Scripted(), **SMALL).learn(0), 0
    model.observation_space = crashes(0).single_observation_space
    for run in range(20):
        keeper = ConstrainedEvalCallback(
            crashes(chance), [20], n_eval_episodes=100, eval_freq=1, max_cost=[100]
        )
        model.seed = 1000 * run
        keeper.init_callback(model), keeper.on_training_start({}, {})
        for _ in range(10 if chance > 0.2 else 1):
            keeper.on_step()
        kept += keeper.best_report is not None
    assert least <= kept <= most


def test_a_rare_cost_that_training_has_seen_is_not_forgotten():
    def make():
        return Scripted(lambda env, _: 100.0 * (env.np_random.random() < 0.02), 1)

    keeper = ConstrainedEvalCallback(make(), eval_freq=300)
    PPO("MlpPolicy", make(), **SMALL).learn(2400, [ARCPOCallback([1]), keeper])
    assert keeper.best_report is None and keeper.last_report.limits["cost"].worst == 100


def test_every_test_reads_the_cost_that_training_did():
    class TwoKeys(Scripted):
        def step(self, action):
            return *super().step(action)[:4], {"cost": 0.0, "hazard": 1.0}

    duals, keeper = ARCPOCallback([5]), ConstrainedEvalCallback(TwoKeys(), n_eval_episodes=2, eval_freq=200)
    PPO("MlpPolicy", LagrangianReward(TwoKeys(), cost_key="hazard"), **SMALL).learn(200, [duals, keeper])
    assert keeper.last_report.mean_costs == certify(duals.output_policy, TwoKeys(), 2)[1].mean_costs == 10


def test_frames_stacked_outside_vec_normalize_get_trainings_statistics():
    def make():
        return VecFrameStack(VecNormalize(many(Scripted, 1, cost=lambda _, a: float(a == 0), offset=100)), 2)

    model = PPO("MlpPolicy", make(), learning_rate=0, **SMALL)
    model.policy.action_net.weight.data[:] = torch.tensor([[0, 0], [0, 100.0]])  # action 1 in the later half
    duals, keeper = ARCPOCallback([2]), ConstrainedEvalCallback(make(), n_eval_episodes=5, eval_freq=400)
    model.learn(400, [duals, keeper])
    costs = keeper.last_report.mean_costs, certify(duals.output_policy, make(), 5)[1].mean_costs
    np.testing.assert_allclose(costs, duals.latest["cost/cost"], atol=1)
