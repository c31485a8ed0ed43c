"""The callback learns to meet a limit, does not wind up, and says when SB3 cannot learn."""

import warnings

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize
from suite import offer_envs
from toys import BEST_HEAT, COLD, Cooler, Scripted, many

from safe_acrobot.agents import ARCPOCallback, certify
from safe_acrobot.wrappers import VecEnvAdapter

SMALL = {"n_steps": 20, "batch_size": 320, "n_epochs": 4, "seed": 0, "policy_kwargs": {"net_arch": [8]}}


def test_dqn_learns_to_take_the_best_offers_within_a_limit():
    """Taking 6 offers of 20 at random earns 3, and taking the best 6 earns 5.1."""
    settings = {"gamma": 0.0, "train_freq": 1, "buffer_size": 4000, "exploration_final_eps": 0.02}
    model = DQN(
        "MlpPolicy",
        VecEnvAdapter(offer_envs.Offers(16)),
        0.01,
        seed=0,
        policy_kwargs={"net_arch": []},
        **settings,
    )
    model.learn(16_000, callback := ARCPOCallback([6]))
    reports = [
        certify(callback.output_policy, offer_envs.Offers(100), 500, seed=seed)[1] for seed in range(3)
    ]
    assert sum(report.feasible for report in reports) >= 2
    assert min(report.mean_return for report in reports) > 4.3


@pytest.mark.slow
def test_sac_learns_to_stay_just_above_a_lowest_value():
    settings = {
        "batch_size": 128,
        "learning_rate": 1e-3,
        "learning_starts": 400,
        "gamma": 0.95,
        "train_freq": 2,
    }
    model = SAC("MlpPolicy", Cooler(), policy_kwargs={"net_arch": [32, 32]}, seed=0, **settings)
    model.learn(5000, callback := ARCPOCallback([COLD]))
    _, report = certify(
        callback.output_policy, many(Cooler, 50), 150, seed=0, single=True, deterministic=True
    )
    assert report.feasible and report.mean_return > 0.8 * BEST_HEAT


@pytest.mark.parametrize(
    ("algorithm", "settings", "lead"),
    [(DQN, {"learning_starts": 0, "seed": 0}, 0.5), (PPO, SMALL | {"n_epochs": 1}, 3)],
)
def test_a_learner_with_a_replay_buffer_gets_a_smaller_proportional_gain(algorithm, settings, lead):
    def multiplier(**keywords):
        model = algorithm("MlpPolicy", many(Scripted, 16, length=20), **settings)
        model.learn(640, callback := ARCPOCallback([19], **keywords))
        return callback.multipliers[0]

    assert multiplier() == multiplier(lead=lead) < multiplier(lead=2 * lead)


def test_the_multiplier_does_not_wind_up_while_the_policy_cannot_answer():
    """With a reward and a cost of 1 at each step, no multiplier above 1 changes what is best."""
    model = PPO("MlpPolicy", many(Scripted, 16, length=20), learning_rate=0, **SMALL | {"n_epochs": 1})
    model.learn(8000, callback := ARCPOCallback([6]))
    assert 1 < callback.multipliers[0] < 20


def test_an_episode_that_once_landed_near_the_limit_does_not_let_the_multiplier_wind_up():
    class NearlyMetAtFirst(offer_envs.Offers):
        steps = 0

        def play(self, actions):
            self.steps += 1
            return np.ones(self.num_envs), np.full(self.num_envs, 0.301 if self.steps <= 20 else 0.4)

    model = PPO("MlpPolicy", VecEnvAdapter(NearlyMetAtFirst(16)), learning_rate=0, **SMALL | {"n_epochs": 1})
    model.learn(32_000, callback := ARCPOCallback([6]))
    assert 1 < callback.multipliers[0] < 100


@pytest.mark.parametrize("anneal_std", [True, False])
@pytest.mark.slow
def test_ppo_meets_a_limit_that_its_own_noise_breaks_only_if_the_std_is_annealed(anneal_std):
    """A push costs its square, so PPO's first standard deviation of 1 costs about 45 an episode."""
    model = PPO(
        "MlpPolicy", VecEnvAdapter(offer_envs.Throttle(16)), **SMALL | {"n_steps": 50, "batch_size": 800}
    )
    model.learn(40_000, callback := ARCPOCallback([10], anneal_std=anneal_std))
    assert certify(callback.output_policy, offer_envs.Throttle(100), 1000, seed=0)[1].feasible == anneal_std


def test_a_trained_policy_whose_actions_are_all_clipped_comes_back_within_the_limit():
    model = PPO("MlpPolicy", VecEnvAdapter(offer_envs.Pump(16)), learning_rate=0.01, **SMALL)
    model.policy.action_net.bias.data[:] = 3
    model.policy.log_std.data[:] = -1
    model.learn(24_000, callback := ARCPOCallback([8]))
    assert certify(callback.output_policy, offer_envs.Pump(100), 1000, seed=0)[1].feasible


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: Scripted(actions=spaces.Box(0, 160, (1,))), ["RescaleAction"]),
        (lambda: Scripted(actions=spaces.Box(-0.01, 0.01, (1,))), ["RescaleAction"]),
        (lambda: Scripted(offset=3000), ["VecNormalize"]),
        (lambda: VecNormalize(many(Scripted, 1, offset=3000, actions=spaces.Box(-2, 2, (1,)))), []),
    ],
)
def test_scales_that_stop_sb3_from_learning_are_named_in_the_first_rollout(make, says):
    model = PPO("MlpPolicy", make(), **SMALL | {"batch_size": 20})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.learn(20, ARCPOCallback([np.inf]))
    assert len(caught) == len(says)
    assert all(name in str(warning.message) for name, warning in zip(says, caught, strict=True))
