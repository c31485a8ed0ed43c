"""A verdict is about the policy that is deployed, on independent episodes, with costs matched by name."""

import threading
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import ActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper, VecNormalize
from toys import Always, Budget, Scripted, many, paid

from safe_acrobot.agents import (
    ARCPO,
    ARCPOCallback,
    ConstrainedEvalCallback,
    Limit,
    LimitWarning,
    certify,
    evaluate,
    load_policy,
)
from safe_acrobot.wrappers import CostError, VecEnvAdapter

SMALL = {"n_steps": 40, "batch_size": 40, "n_epochs": 1, "seed": 0, "policy_kwargs": {"net_arch": []}}
DIAL = spaces.Box(-1, 1, (1,))


def trained(env, limits, algorithm=PPO, **changes):
    callback = ARCPOCallback(limits)
    model = algorithm("MlpPolicy", env, **SMALL | changes).learn(80, callback)
    return model, callback


def crash_and_energy(form, names=None):
    env = Scripted(lambda *_: form, length=1)
    if names:
        env.cost_names = names
    return env


@pytest.mark.parametrize(
    ("first", "limits", "later", "later_limits"),
    [
        (([1, 7],), {"crash": 2, "energy": 50}, ([1, 7],), {"energy": 50, "crash": 2}),
        (({"crash": 1, "energy": 7},), [2, 50], ({"energy": 7, "crash": 1},), None),
        (({"crash": 1, "energy": 7},), {"energy": 50, "crash": 2}, ({"energy": 7, "crash": 1},), [2, 50]),
        (([1, 7], ["crash", "energy"]), [2, 50], ([7, 1], ["energy", "crash"]), None),
        (([1, 7], ["crash", "energy"]), [2, 50], ([1, 7],), {"energy": 50, "crash": 2}),
    ],
)
def test_after_training_costs_are_matched_by_name(first, limits, later, later_limits):
    model, callback = trained(crash_and_energy(*first), limits)
    callback.output_policy.save("policy")
    model.save("model")
    reports = [certify(load_policy("policy"), crash_and_energy(*later), 4, later_limits)[1]]
    if later_limits:
        reports.append(evaluate(PPO.load("model"), crash_and_energy(*later), 4, later_limits))
    for report in reports:
        assert {name: (part.estimate, part.target) for name, part in report.limits.items()} == {
            "crash": (1, 2),
            "energy": (7, 50),
        }
    resumed = ARCPOCallback(later_limits or {"crash": 2, "energy": 50})
    PPO.load("model", crash_and_energy(*later)).learn(40, resumed, reset_num_timesteps=False)
    tags = "cost/crash", "limit/crash", "cost/energy", "limit/energy"
    assert [resumed.latest[tag] for tag in tags] == [1, 2, 7, 50]


def test_a_mistyped_name_is_refused_and_not_matched_by_position():
    policy = trained(crash_and_energy([1, 7]), {"crash": 2, "energy": 50})[1].output_policy
    with pytest.raises(CostError, match="crashes"):
        evaluate(policy, crash_and_energy([1, 7]), 4, {"energy": 50, "crashes": 2})


def test_the_envs_default_limits_win_with_a_warning_that_names_both():
    model, callback = trained(Budget(), [7, 8])
    policy = callback.output_policy
    for with_report in policy, model:
        with pytest.warns(LimitWarning, match=r"\[3.0, 4.0\].*\[7.0, 8.0\]"):
            assert evaluate(with_report, Budget(), 4).cost_limits.tolist() == [3, 4]
    with warnings.catch_warnings():
        warnings.simplefilter("error", LimitWarning)
        evaluate(policy, Budget(), 500, policy.cost_limits)


class Delegate:
    def __init__(self, model):
        self.predict = model.predict


def exploring_dqn():
    model = DQN("MlpPolicy", Scripted(), buffer_size=10, seed=0, policy_kwargs={"net_arch": []})
    model.exploration_rate = 0.2
    model.q_net.q_net[0].bias.data[:] = torch.tensor([1.0, 0.0])
    return model, lambda: Scripted(paid, length=1)


def gsde_ppo():
    def make():
        return Scripted(lambda _, action: float(action[0] > 0.1281), length=1, offset=1, actions=DIAL)

    model = PPO(
        "MlpPolicy",
        make(),
        use_sde=True,
        **SMALL | {"policy_kwargs": {"net_arch": [], "log_std_init": np.log(0.1)}},
    )
    model.policy.action_net.weight.data[:] = 0
    return model, make


@pytest.mark.parametrize("adapter", ["DQN", "a wrapper of DQN", "gSDE", "gSDE's output policy"])
def test_exploration_is_drawn_for_each_env_so_a_policy_just_over_its_limit_seldom_passes(adapter):
    """Each policy has a cost of 1 in a tenth of its episodes."""
    model, make = exploring_dqn() if "DQN" in adapter else gsde_ppo()
    policy = Delegate(model) if "wrapper" in adapter else model
    if "output" in adapter:
        model.learn(0, callback := ARCPOCallback([1]))
        policy = callback.output_policy
    env = DummyVecEnv([make] * 64)
    reports = [evaluate(policy, env, 64, [0.099], seed, max_cost=1) for seed in range(40)]
    estimates = [report.mean_costs[0] for report in reports]
    assert sum(report.feasible for report in reports) <= 2
    assert np.mean(estimates) == pytest.approx(0.1, abs=0.02)
    assert np.std(estimates) < 1.4 * np.sqrt(0.1 * 0.9 / 64)
    if "wrapper" not in adapter:  # the model inside has a generator that no seed of ours can reach
        assert evaluate(policy, env, 64, [0.099], 0, max_cost=1).mean_costs[0] == estimates[0]


def test_a_seed_also_fixes_an_env_that_draws_from_the_global_generator():
    env = Scripted(lambda *_: np.random.rand())
    policy = trained(env, [6])[1].output_policy
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]
    assert len({certify(policy, env, 5, seed=0)[1].mean_costs[0] for _ in range(2)}) == 1
    np.testing.assert_equal(np.random.get_state()[1:3], before)


@pytest.mark.parametrize(
    "make", [partial(SubprocVecEnv, start_method="fork"), partial(gym.vector.AsyncVectorEnv, context="fork")]
)
def test_forked_workers_that_draw_from_the_global_generator_play_different_episodes(make):
    env = make([lambda: Scripted(lambda *_: np.random.rand(), length=1)] * 2)
    first, second = (evaluate(Always(0), env, 2, [9], seed=0).limits["cost"] for _ in range(2))
    env.close()
    assert first.worst > first.estimate
    assert first == second


@pytest.mark.filterwarnings("ignore:.*cannot reset part", "ignore:the policy depends")
def test_a_step_that_is_spent_on_a_reset_is_part_of_no_episode():
    def make():
        batch = gym.vector.SyncVectorEnv([lambda: Scripted(length=2), lambda: Scripted(length=3)])
        return gym.wrappers.vector.NormalizeObservation(batch)

    limits = [Limit(0.9, of="mean")]
    report = evaluate(Always(0), make(), 20, limits)
    assert (report.mean_costs[0], report.mean_length) == (1, 2.5)
    for trainer in ARCPO("MlpPolicy", make(), limits).learn(300), trained(VecEnvAdapter(make()), limits)[1]:
        assert trainer.latest["cost/cost"] == 1
        assert trainer.latest["arcpo/episode_length"] < 2.6


def threshold_model(env):
    """Takes action 1 where the observation that it gets is above 0."""
    callback = ARCPOCallback([99])
    model = PPO("MlpPolicy", env, learning_rate=0, **SMALL)
    model.policy.action_net.weight.data[:] = torch.tensor([[0.0], [1e4]])
    return model.learn(400, callback), callback.output_policy


def level():
    """Observations rise from 100 to 110. Normalised, about half are above 0."""
    return Scripted(paid, offset=100)


def test_gymnasiums_normaliser_gets_the_statistics_of_training_in_a_test_and_in_use():
    def make():
        return gym.wrappers.NormalizeObservation(level())

    with pytest.warns(LimitWarning, match="prepare_env"):
        policy = threshold_model(make())[1].reloaded()
    env = make()
    assert evaluate(policy, env, 1).mean_costs[0] in (4, 5)
    assert env.obs_rms.count < 1
    policy.prepare_env(env)
    assert env.reset()[0] == pytest.approx(-5 / np.sqrt(10), abs=0.05)
    with pytest.raises(ValueError, match="NormalizeObservation"):
        evaluate(policy, level(), 1)


def test_a_wrapper_that_changes_values_outside_vec_normalize_leaves_the_statistics_in_the_env():
    class Shift(VecEnvWrapper):
        def reset(self):
            return self.venv.reset() + 1

        def step_wait(self):
            observations, *rest = self.venv.step_wait()
            return observations + 1, *rest

    policy = threshold_model(Shift(VecNormalize(many(level, 1))))[1]
    assert evaluate(policy, Shift(VecNormalize(many(level, 1))), 2).mean_costs[0] == pytest.approx(8, abs=0.5)


def test_a_normaliser_that_only_one_side_has_is_warned_of():
    model = threshold_model(VecNormalize(many(level, 1)))[0]
    with pytest.warns(LimitWarning, match="trained under VecNormalize"):
        evaluate(model, level(), 1, [99])
    policy = threshold_model(level())[1]
    with pytest.warns(LimitWarning, match="trained without VecNormalize"):
        evaluate(policy, VecNormalize(many(level, 1)), 1)


class Fourier(BaseFeaturesExtractor):
    def __init__(self, space, keep):
        super().__init__(space, 16)
        frequencies = 3 * torch.randn(1, 16)
        if keep == "buffer":
            self.register_buffer("frequencies", frequencies, persistent=False)
        else:
            self.frequencies = frequencies if keep == "tensor" else frequencies.tolist()

    def forward(self, observations):
        return torch.sin(observations @ torch.as_tensor(self.frequencies))


def fourier(keep):
    network = {
        "features_extractor_class": Fourier,
        "features_extractor_kwargs": {"keep": keep},
        "net_arch": [],
    }
    return trained(Scripted(), [20], learning_rate=0, policy_kwargs=network)


@pytest.mark.parametrize("keep", ["buffer", "tensor"])
def test_random_tensors_outside_the_state_dict_are_saved(keep):
    model, callback = fourier(keep)
    callback.output_policy.save("policy")
    policy = load_policy("policy", [Fourier])
    policy.deterministic = True
    observations = np.linspace(0, 9, 200, dtype=np.float32)[:, None]
    np.testing.assert_array_equal(
        policy.predict(observations)[0], model.predict(observations, deterministic=True)[0]
    )


def test_a_snapshot_that_acts_otherwise_is_refused_in_the_first_round():
    with pytest.raises(ValueError, match="outside its state_dict"):
        fourier("list")


def test_correlated_noise_is_kept_and_unknown_noise_is_warned_of():
    def train(noise):
        env = Scripted(lambda _, action: float(action[0] ** 2), length=20, actions=DIAL)
        model = TD3(
            "MlpPolicy", env, 0, 500, 0, action_noise=noise, gradient_steps=0, policy_kwargs={"net_arch": []}
        )
        for parameter in model.actor.parameters():
            torch.nn.init.zeros_(parameter)
        model.learn(40, callback := ARCPOCallback([9]))
        return evaluate(callback.output_policy.reloaded(), many(lambda: env, 1), 150, seed=0).mean_costs[0]

    # With no pull to the mean it is a random walk, whose variance after t steps is t σ² dt.
    walk = OrnsteinUhlenbeckActionNoise(np.zeros(1), np.full(1, 0.5), theta=0)
    assert train(walk) == pytest.approx(sum(range(21)) * 0.25 * 0.01, rel=0.25)

    class Constant(ActionNoise):
        def __call__(self):
            return np.ones(1)

    with pytest.warns(LimitWarning, match="Constant"):
        train(Constant())


def test_masks_are_asked_for_exactly_if_training_had_them():
    policy = trained(Budget(), None, MaskablePPO)[1].output_policy.reloaded()
    with pytest.warns(LimitWarning, match="action_masks"):
        policy.predict(np.ones(1))
    with pytest.raises(ValueError, match="no action_masks"):
        evaluate(policy, Scripted(), 1, [1])
    MaskablePPO("MlpPolicy", Budget(), **SMALL).learn(40, callback := ARCPOCallback(), use_masking=False)
    assert evaluate(callback.output_policy.reloaded(), Budget(), 10, seed=0).mean_costs[1] > 0


def test_an_env_that_cannot_be_pickled_survives_in_its_worker():
    class Locked(Budget):
        def __init__(self):
            super().__init__()
            self.lock = threading.Lock()

    env = make_vec_env(Locked, 1, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    assert evaluate(MaskablePPO("MlpPolicy", env, **SMALL), env, 5).mean_costs[1] == 0
    env.close()


class Scenarios(Budget):
    def reset(self, *, seed=None, options=None):
        assert seed is None or seed < 1000
        return super().reset(seed=seed)


class Simulator(DummyVecEnv):
    """A hand-written VecEnv, with no single envs to ask."""

    def __init__(self, error):
        self.error = error
        super().__init__([Budget] * 2)

    def get_attr(self, attr_name, indices=None):
        if attr_name == "render_mode":
            return [None] * 2
        if self.error:
            raise self.error

    has_attr = VecEnv.has_attr


@pytest.mark.parametrize("make", [Scenarios, lambda: Simulator(None), lambda: Simulator(NotImplementedError)])
def test_envs_that_ppo_accepts_work_everywhere(make):
    model, callback = trained(make(), [3, 4])
    keeper = ConstrainedEvalCallback(make(), [3, 4], n_eval_episodes=2, eval_freq=20)
    model.learn(40, keeper)
    agent = ARCPO("MlpPolicy", make(), [3, 4], seed=0).learn(100)
    reports = [
        evaluate(agent, make(), 4, seed=0),
        certify(callback.output_policy, make(), 4, seed=0)[1],
        keeper.last_report,
    ]
    assert [report.mean_length for report in reports] == [10] * 3


def test_spaces_keep_their_dtype_and_arcpos_policy_its_heads():
    env = Scripted(actions=spaces.MultiDiscrete([2, 3], np.int32))
    agent = ARCPO("MlpPolicy", env, [5])
    agent.save("agent")
    agent.policy.save("policy")
    for policy in ARCPO.load("agent", env).policy, type(agent.policy).load("policy"):
        np.testing.assert_array_equal(policy.parameters_to_vector(), agent.policy.parameters_to_vector())


def test_the_command_stops_at_the_first_episode_past_max_cost_and_loses_nothing(cli):
    result = cli("train", "--env", "toys:Budget-v0", "--max-cost", 1, 1, "--steps", 10**7, "--out", "run")
    assert result.status == 2
    assert "past its max_cost of 1" in result.err
    assert Path("run/checkpoint.safetensors").exists()


def test_a_policy_that_no_file_could_restore_is_warned_of_before_training():
    class TwoFunctions(BaseFeaturesExtractor):
        def __init__(self, space, first, second):
            super().__init__(space, 1)

        def forward(self, observations):
            return observations

    functions = {"first": lambda x: x, "second": lambda x: -x}
    network = {"features_extractor_class": TwoFunctions, "features_extractor_kwargs": functions}
    model = PPO("MlpPolicy", Scripted(), **SMALL | {"policy_kwargs": network})
    with pytest.warns(UserWarning, match="load_policy will not be able"):
        model.learn(0, ARCPOCallback([20]))
