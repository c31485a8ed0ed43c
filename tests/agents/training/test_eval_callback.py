from pathlib import Path

import numpy as np
import pytest
import torch
from known import Arms
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    StopTrainingOnNoModelImprovement,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from toys import Budget, Scripted, many

from safe_acrobot.agents import ARCPOCallback, ConstrainedEvalCallback, Limit, certify, load_policy
from safe_acrobot.agents.report.bounds import STAKE_WEIGHTS, STAKES
from safe_acrobot.wrappers import LagrangianReward

SMALL = {"n_steps": 200, "batch_size": 200, "n_epochs": 1, "seed": 0, "policy_kwargs": {"net_arch": []}}


def started(keeper, seed=0):
    """A callback that evaluates an untrained model at each call of `on_step`."""
    keeper.init_callback(PPO("MlpPolicy", Scripted(), **SMALL | {"seed": seed}).learn(0))
    keeper.on_training_start({}, {})
    return keeper


def test_a_first_test_that_passes_by_luck_is_not_believed():
    env = Arms(lambda rng, arm: (0 * arm, np.full(len(arm), 100 * (env.played > 100))), 2, 100)
    keeper = started(ConstrainedEvalCallback(env, [20], n_eval_episodes=100, eval_freq=1, max_cost=[100]))
    keeper.on_step()
    assert keeper.last_report.feasible
    assert keeper.best_report is None


def test_the_confirming_tests_of_a_run_share_one_chance_of_error():
    """With no event in n episodes, the wealth at the bound is 1 over the chance of error."""
    env = Arms(lambda rng, arm: (np.full(len(arm), env.played), 0 * arm), 2, 100)  # each is a new best
    keeper = started(ConstrainedEvalCallback(env, [Limit(0, risk=0.5)], n_eval_episodes=20, eval_freq=1))
    errors = []
    for _ in range(12):
        keeper.on_step()
        bound = keeper.best_report.cost_upper_bounds[0]
        errors.append(1 / (STAKE_WEIGHTS @ (1 + STAKES * bound / (1 - bound)) ** keeper.best_report.episodes))
    assert len(set(errors)) == 12
    assert 0.04 < sum(errors) <= 0.05


def test_a_sound_model_is_kept_with_the_default_sizes_and_no_max_cost():
    keeper = started(
        ConstrainedEvalCallback(Arms(lambda rng, arm: (arm, rng.random(len(arm))), 2), [0.6], eval_freq=1)
    )
    keeper.on_step()
    assert keeper.best_report.feasible and keeper.best_report.episodes >= 500 > keeper.last_report.episodes


@pytest.mark.parametrize(("limit", "is_kept"), [(4, True), (0.5, False)])
@pytest.mark.filterwarnings("ignore:best already held")
def test_the_best_is_judged_again_when_a_limit_changes(limit, is_kept):
    env = Arms(lambda rng, arm: (0 * arm, 2 * rng.random(len(arm))), 2)
    keeper = started(
        ConstrainedEvalCallback(env, [5], eval_freq=1, max_cost=[10], best_model_save_path="best")
    )
    keeper.on_step()
    keeper.cost_limits = [limit]
    keeper.on_training_end()
    assert (keeper.best_policy is not None) == is_kept == Path("best/best_policy.safetensors").exists()
    saved = load_policy(
        "best/best_policy.safetensors" if is_kept else "best/earlier-1/best_policy.safetensors"
    )
    assert saved.report.cost_limits == [limit if is_kept else 5]


def test_the_first_models_of_a_cost_that_starts_huge_are_not_held_against_later_ones():
    env = Arms(lambda rng, arm: (0 * arm, scale * rng.random(len(arm))), 2)
    keeper = started(ConstrainedEvalCallback(env, [1], eval_freq=1))
    for scale in 1000, 1, 1:  # noqa: B007
        keeper.on_step()
    assert keeper.best_report.limits["cost"].worst <= 1


def scripted_run(**arguments):
    """Evaluations see returns of 10, 10, 10, 10, 0, 5, 5, 5 and so on. Only a return of 10 breaks a limit."""

    class Script(BaseCallback):
        def _on_step(self):
            arm = 1 if self.n_calls <= 80 else 0 if self.n_calls <= 100 else 2
            self.model.policy.action_net.bias.data[:] = -50
            self.model.policy.action_net.bias.data[arm] = 50
            return True

    lagrangian = ARCPOCallback([3, 10], save_path="output.safetensors")
    keeper = ConstrainedEvalCallback(Budget(), n_eval_episodes=20, eval_freq=20, **arguments)
    model = PPO("MlpPolicy", Budget(), **SMALL | {"n_steps": 50, "batch_size": 50})
    model.learn(400, [Script(), lagrangian, keeper])
    return model, keeper


def test_a_reward_threshold_stops_training_only_within_the_limits():
    model, keeper = scripted_run(callback_on_new_best=StopTrainingOnRewardThreshold(4))
    assert model.num_timesteps == 120
    assert keeper.best_report.feasible
    assert keeper.best_mean_reward == 5


@pytest.mark.slow
def test_the_output_policy_of_a_run_that_was_stopped_has_the_policy_that_stopped_it():
    scripted_run(callback_on_new_best=StopTrainingOnRewardThreshold(4))
    report = certify(load_policy("output.safetensors"), Budget(), 1000, [0.5, np.inf], seed=0, single=True)[1]
    assert (report.feasible, report.mean_return) == (True, 5)


@pytest.mark.parametrize("wrap", [lambda stop: stop, lambda stop: CallbackList([stop])])
def test_a_lack_of_improvement_counts_only_once_the_limits_have_been_met(wrap):
    model, keeper = scripted_run(callback_after_eval=wrap(StopTrainingOnNoModelImprovement(1)))
    assert model.num_timesteps == 160
    assert keeper.best_report.feasible


def test_a_better_policy_from_an_earlier_run_is_kept():
    scripted_run(best_model_save_path="best")
    saved = {path: path.read_bytes() for path in Path("best").iterdir()}
    with pytest.warns(UserWarning, match="already holds a policy with a return of 5"):
        scripted_run(best_model_save_path="best", callback_on_new_best=StopTrainingOnRewardThreshold(-1))
    assert {path: path.read_bytes() for path in Path("best").iterdir()} == saved


def test_a_best_model_of_other_limits_is_moved_aside():
    scripted_run(best_model_save_path="best", cost_limits=[10, 10])
    with pytest.warns(UserWarning, match="earlier-1"):
        scripted_run(best_model_save_path="best")
    assert load_policy("best/best_policy.safetensors").report.mean_return == 5
    assert load_policy("best/earlier-1/best_policy.safetensors").report.mean_return == 10
    assert Path("best/earlier-1/best_model.zip").exists()


def test_missing_limits_are_refused_before_training():
    model = PPO("MlpPolicy", Scripted(), **SMALL)
    with pytest.raises(ValueError, match="no cost_limits"):
        model.learn(400, ConstrainedEvalCallback(Scripted()))
    assert model.num_timesteps == 0


@pytest.mark.slow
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

    lagrangian = ARCPOCallback([5])
    keeper = ConstrainedEvalCallback(TwoKeys(), n_eval_episodes=2, eval_freq=200)
    PPO("MlpPolicy", LagrangianReward(TwoKeys(), cost_key="hazard"), **SMALL).learn(200, [lagrangian, keeper])
    assert (
        keeper.last_report.mean_costs == certify(lagrangian.output_policy, TwoKeys(), 2)[1].mean_costs == 10
    )


def test_frames_stacked_outside_vec_normalize_get_trainings_statistics():
    def make():
        return VecFrameStack(VecNormalize(many(Scripted, 1, cost=lambda _, a: float(a == 0), offset=100)), 2)

    model = PPO("MlpPolicy", make(), learning_rate=0, **SMALL)
    model.policy.action_net.weight.data[:] = torch.tensor([[0, 0], [0, 100.0]])  # action 1 in the later half
    lagrangian = ARCPOCallback([2])
    keeper = ConstrainedEvalCallback(make(), n_eval_episodes=5, eval_freq=400)
    model.learn(400, [lagrangian, keeper])
    costs = keeper.last_report.mean_costs, certify(lagrangian.output_policy, make(), 5)[1].mean_costs
    np.testing.assert_allclose(costs, lagrangian.latest["cost/cost"], atol=1)
