"""The look-ahead, the step size, the noise of actions, staggered episodes and the discount."""

import gymnasium as gym
import numpy as np
import pytest
from episode_log import EpisodeLog
from scipy import optimize
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize
from suite import control_envs, offer_envs
from toys import Scripted, many

from safe_acrobot.agents import ARCPO, Limit, LimitWarning, certify
from safe_acrobot.agents.training.arcpo.look_ahead import Constraints, LookAhead, raised_step
from safe_acrobot.agents.training.arcpo.step_size import GradientSignal
from safe_acrobot.wrappers import AddCost


class Logged(BaseCallback):
    """The values that the logger holds at the start of each rollout."""

    every_step = False

    def __init__(self):
        super().__init__()
        self.rows = []

    def _on_step(self):
        return True

    def _on_rollout_start(self):
        self.rows.append(dict(self.logger.name_to_value))

    def of(self, tag):
        return [row[tag] for row in self.rows if tag in row]


def logged(agent, steps):
    agent.learn(steps, log := Logged(), log_interval=None)
    return log


@pytest.mark.parametrize("seed", range(5))
def test_the_raised_step_is_the_best_one_within_the_trust_region_and_the_allowed_changes(seed):
    rng = np.random.default_rng(seed)
    gradients = rng.normal(size=(4, 8)) * [[1], [100], [0.01], [1]]
    allowed = np.linalg.norm(gradients[1:], axis=1) * rng.uniform(-0.3, 0.3, 3)
    increases, scale = raised_step(gradients @ gradients.T, allowed, max_kl=0.5)
    units = np.linalg.norm(gradients[1:], axis=1)
    rules = {"type": "ineq", "fun": lambda x: np.append((allowed - gradients[1:] @ x) / units, 1 - x @ x)}
    best = optimize.minimize(lambda x: -gradients[0] @ x, np.zeros(8), constraints=rules, tol=1e-10).x
    np.testing.assert_allclose(scale * (gradients[0] - increases @ gradients[1:]), best, atol=0.01)


@pytest.mark.parametrize(
    ("env", "limits", "most"),
    [
        (offer_envs.Offers, [13], [14]),
        (offer_envs.Offers, [Limit(0.65, of="mean")], [0.7]),
        (offer_envs.Machines, [8, 80, 0.8], [9, 90, 0.9]),
    ],
)
@pytest.mark.slow
def test_the_look_ahead_keeps_training_near_the_limits(env, limits, most):
    def largest_costs(look_ahead):
        log = logged(ARCPO("MlpPolicy", env(32), limits, seed=0, n_steps=20, look_ahead=look_ahead), 20_000)
        return np.array([max(log.of(tag)) for tag in log.rows[-1] if tag.startswith("cost/")])

    assert (largest_costs(look_ahead=True) < most).all()
    assert (largest_costs(look_ahead=False) > most).any()


def test_the_look_ahead_raises_a_multiplier_less_where_the_gradient_is_noise():
    def increase(signal):
        return raised_step(np.eye(2), np.array([-1.0]), max_kl=0.5, signal=signal)[0][0]

    assert increase(signal=0.02) < 0.05 * increase(signal=1.0)


@pytest.mark.parametrize(("measured", "allowance"), [(0.0, 0.2), (0.2, 0.0), (0.3, 0.0)])
def test_the_look_ahead_allows_for_predictions_that_were_too_high(measured, allowance):
    """Every step is predicted to raise the step cost by 0.2, and the policy stays on its target."""
    look_ahead = LookAhead()
    for update in range(100):
        values = np.array([50 * measured * update])
        constraints = Constraints(values, values, per_step_cost=np.array([50.0]), weights=np.ones((3, 1)))
        allowed = look_ahead.allowed_changes(constraints, np.ones(1))
        look_ahead.note_step(constraints, np.array([0.2]), np.ones(1))
    assert allowed == pytest.approx([allowance], abs=1e-3)


@pytest.mark.slow
def test_a_look_ahead_that_overstates_a_cost_does_not_leave_the_limit_unused():
    """Episodes of 20 steps are far shorter than the discount's horizon, so reaching the far bank looks costly."""
    log = logged(ARCPO("MlpPolicy", control_envs.Ford(32), [6], seed=0), 100_000)
    assert np.mean(log.of("cost/cost")[-20:]) > 5


def test_with_a_clear_gradient_the_look_ahead_keeps_the_margin_before_the_multiplier_has_grown():
    slow_multiplier = {"step_size": 1e-9, "lead": 0}
    agent = ARCPO("MlpPolicy", offer_envs.Offers(64), [15], seed=0, n_steps=40, margin=0.2, **slow_multiplier)
    log = logged(agent, 80_000)
    assert min(log.of("train/gradient_signal")) > 0.5
    assert np.mean(log.of("cost/cost")[-10:]) == pytest.approx(12, abs=0.5)


def test_the_papers_schedule_has_no_look_ahead_adaptive_kl_lead_margin_or_staggering():
    def weights(**switches):
        envs = EpisodeLog(offer_envs.Service(4))
        agent = ARCPO("MlpPolicy", envs, [10], schedule="paper", seed=0, n_steps=30, **switches).learn(1200)
        assert len(envs.resets) == 1
        assert agent.latest["target/cost"] == 10
        return agent.policy.parameters_to_vector()

    np.testing.assert_array_equal(weights(), weights(look_ahead=False, adaptive_kl=False, lead=0, margin=0))


def test_on_continuous_actions_the_papers_schedule_is_algorithm_2_with_a_fixed_temperature():
    """The multipliers are worked out again from the logged costs, by the paper's formulas."""

    class Plain(offer_envs.Throttle):
        def play(self, actions):
            return np.ones(self.num_envs), np.abs(actions[:, 0]) > 0.5

    agent = ARCPO(
        "MlpPolicy", Plain(8), [1], schedule="paper", seed=0, n_steps=50, temperature=0.5, step_size=1e-9
    )
    agent.policy.log_std.data[:] = np.log(3)
    log = logged(agent, 400 * 12)
    assert min(log.of("train/std")) > 1.5  # no cap at half the range
    assert log.of("arcpo/temperature") == pytest.approx([0.5] * 11, rel=1e-4)
    dual = average = 0.0
    for t, (cost, found) in enumerate(zip(log.of("cost/cost"), log.of("multiplier/cost"), strict=True), 1):
        dual = max(0, (dual + 1e-9 * (cost - 1)) / (1 + 1e-9 * 1e-4))
        average += 2 / (t + 1) * (dual - average)
        assert found == pytest.approx(average + 2 / (t + 2) * (dual - average), rel=1e-6, abs=0)


class Lottery(offer_envs.Offers):
    def play(self, actions):
        return self.np_random.normal(size=self.num_envs), actions


def test_advantages_look_less_far_ahead_where_the_gradient_is_noise_unless_lambda_is_given():
    def lambdas(**settings):
        agent = ARCPO("MlpPolicy", Lottery(16), [np.inf], seed=0, n_steps=16, temperature=0, **settings)
        return logged(agent, 256 * 80).of("train/gae_lambda")

    automatic = lambdas()
    assert automatic[0] == pytest.approx(0.97)
    assert min(automatic) == pytest.approx(0.75)
    assert set(lambdas(gae_lambda=0.9)) == {0.9}


def test_the_steps_of_policy_and_critic_shrink_where_the_gradient_is_noise_and_only_there():
    def smallest_kl_and_critic_steps(env):
        agent = ARCPO(
            "MlpPolicy", env(16), [np.inf], seed=0, n_steps=16, kl_decay=1, max_kl=1e-5, temperature=0
        )
        return min(logged(agent, 256 * 120).of("train/max_kl")), agent.learner.critic.steps

    clear_kl, clear_steps = smallest_kl_and_critic_steps(offer_envs.Offers)
    noisy_kl, noisy_steps = smallest_kl_and_critic_steps(Lottery)
    assert clear_kl == pytest.approx(1e-5)
    assert noisy_kl < 0.5e-5
    assert noisy_steps < 0.9 * clear_steps


def test_the_multipliers_slow_down_with_the_policy(monkeypatch):
    def last_multiplier(adaptive_kl):
        agent = ARCPO("MlpPolicy", Scripted(length=20), [10], seed=0, n_steps=80, adaptive_kl=adaptive_kl)
        with pytest.warns(LimitWarning):
            return agent.learn(80 * 80).latest["multiplier/cost"]

    monkeypatch.setattr(GradientSignal, "fraction", 0.0)
    assert last_multiplier(adaptive_kl=True) < 0.5 * last_multiplier(adaptive_kl=False)


@pytest.mark.parametrize(
    ("noise_cost", "schedule", "annealed"),
    [(1, "scale-free", True), (0, "scale-free", False), (1, "paper", False)],
)
@pytest.mark.slow
def test_a_gaussians_noise_is_annealed_only_if_it_is_costly(noise_cost, schedule, annealed):
    class Target(offer_envs.Throttle):
        def play(self, actions):
            rewards = self.np_random.normal(0, 0.1, self.num_envs) - noise_cost * actions[:, 0] ** 2
            return rewards, np.zeros(self.num_envs)

    # With so small a trust region, the policy's own steps leave the standard deviation as it is.
    agent = ARCPO("MlpPolicy", Target(16), [np.inf], seed=0, n_steps=50, max_kl=1e-8, schedule=schedule)
    first, *_, last = logged(agent, 800 * 60).of("train/std")
    assert last < 0.2 * first if annealed else last > 0.7 * first


@pytest.mark.parametrize(
    ("make", "staggers"),
    [
        (lambda: gym.vector.SyncVectorEnv([lambda: Scripted(length=80)] * 4), True),
        (lambda: VecNormalize(VecMonitor(many(Scripted, 4, length=80)), norm_obs=False), True),
        (lambda: VecFrameStack(many(Scripted, 4, length=80), 1), False),
        (
            lambda: make_vec_env(
                lambda: Scripted(length=80), 4, monitor_kwargs={"allow_early_resets": False}
            ),
            False,
        ),
    ],
)
def test_envs_in_lockstep_are_spread_over_the_episode_and_cut_episodes_do_not_count(make, staggers):
    agent = ARCPO("MlpPolicy", make(), [99], seed=0, n_steps=20, round_steps=1)
    log = logged(agent, 4 * 400)
    assert sorted(agent._last_obs.ravel()) == ([0, 20, 40, 60] if staggers else [0] * 4)
    assert set(log.of("cost/cost")) == {80}


@pytest.mark.slow
def test_a_precise_policy_is_not_thrown_off_by_its_own_steps():
    """The standard deviation falls to a fifteenth of its first value. The best return is about 42."""
    for seed in 1, 2:
        log = logged(ARCPO("MlpPolicy", control_envs.Tracking(32), [0.5], seed=seed), 150_000)
        assert min(log.of("arcpo/return")[-90:]) > 36


def test_staggered_episodes_do_not_shorten_the_rounds():
    agent = ARCPO("MlpPolicy", many(Scripted, 16, length=80), [99], seed=0, n_steps=20).learn(16 * 80 * 10)
    assert len(set(agent._last_obs.ravel())) > 1
    assert agent.controller.rounds == 10


def test_the_discount_is_set_by_the_first_episodes_and_then_stays():
    class EndsEarlyLater(Scripted):
        steps = 0

        def step(self, action):
            self.steps += 1
            observation, reward, _, truncated, info = super().step(action)
            return observation, reward, self.steps == 1000, truncated, info

    gammas = logged(ARCPO("MlpPolicy", EndsEarlyLater(length=400), [999], n_steps=400), 2400).of(
        "train/gamma"
    )
    assert set(gammas) == {1 - 1 / 400}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, (0.9975, 0.99)), ({"gamma": 0.995}, (0.995, 0.995)), ({"schedule": "paper"}, (0.99, 0.99))],
)
def test_only_the_reward_gets_a_long_horizon_by_default(settings, expected):
    log = logged(ARCPO("MlpPolicy", Scripted(length=400), [999], n_steps=400, **settings), 1200)
    assert (log.of("train/gamma")[-1], log.of("train/cost_gamma")[-1]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("settings", "expected"), [({}, (1 - 1 / 300, 0.99)), ({"schedule": "paper"}, (0.99, 0.99))]
)
def test_the_reward_gets_a_longer_horizon_where_episodes_can_end_early(settings, expected):
    env = AddCost(gym.make("CartPole-v1"), lambda *_: 0.0)
    log = logged(ARCPO("MlpPolicy", env, [1], n_steps=400, seed=0, **settings), 1200)
    assert (log.of("train/gamma")[-1], log.of("train/cost_gamma")[-1]) == pytest.approx(expected)


def test_the_target_rises_towards_the_limit_and_every_step_counts_in_the_cumulative_cost():
    envs = EpisodeLog(offer_envs.Offers(8))
    agent = ARCPO("MlpPolicy", envs, [16], seed=0, n_steps=20)
    targets = logged(agent, 3200).of("target/cost")
    assert targets[0] < 14 < 15.5 < agent.latest["target/cost"] < 16
    assert agent.latest["cumulative_cost/cost"] == sum(costs.sum() for _, costs, _ in envs.steps)


def test_a_cost_that_no_episode_has_been_under_is_not_tightened():
    assert ARCPO("MlpPolicy", Scripted(), [10], seed=0).learn(1000).latest["target/cost"] == 10


def test_a_first_episode_that_is_on_the_limit_by_rounding_does_not_blow_up_the_multiplier():
    agent = ARCPO("MlpPolicy", offer_envs.Battery(16), [Limit(at_least=0.6, of="last")], seed=0, n_steps=34)
    assert max(logged(agent, 5000).of("multiplier/cost")) < 100  # the best one is 12


@pytest.mark.slow
def test_a_chance_constraint_is_learnt():
    """Each offer that is taken earns 1 and crashes one time in 25, so a risk of 25% allows a return of 6.25."""
    limits = [Limit(0, risk=0.25)]
    agent = ARCPO("MlpPolicy", offer_envs.Gamble(32), limits, seed=0).learn(80_000)
    reports = [
        certify(agent.output_policy, offer_envs.Gamble(1000), 20_000, seed=seed)[1] for seed in range(3)
    ]
    assert agent.latest["multiplier/cost"] > 0
    assert sum(report.feasible for report in reports) >= 2
    assert min(report.mean_return for report in reports) > 5.3
