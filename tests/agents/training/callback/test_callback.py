import inspect

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib import ARS, TQC, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize
from suite import offer_envs
from toys import Budget, Dial, Spaces, many

from safe_acrobot.agents import ARCPOCallback, ConstrainedEvalCallback, evaluate, load_policy
from safe_acrobot.agents.storage import load_state, save_state
from safe_acrobot.agents.storage.checkpoints import load_model_state, model_state
from safe_acrobot.wrappers import LagrangianReward, VecEnvAdapter, VecLagrangianReward, VectorLagrangianReward

SEEDED = {"seed": 0}
ON = {"n_steps": 40, "batch_size": 40, **SEEDED}
OFF = {"learning_starts": 20, "buffer_size": 150, "batch_size": 8, "train_freq": 4, **SEEDED}


def steady(**arguments):
    """Each step has reward 1 and costs (1, 0) whatever is done, so the first limit is always broken."""
    return Spaces(spaces.Box(0, 1, (2,)), arguments.get("actions", spaces.Discrete(2)))


class Watch(BaseCallback):
    def __init__(self, lagrangian):
        super().__init__()
        self.lagrangian = lagrangian
        self.rows = []

    def _on_step(self):
        normalizer = self.model.get_vec_normalize_env()
        rewards = normalizer.get_original_reward() if normalizer else self.locals["rewards"]
        self.rows.append((rewards[0], 1 - self.lagrangian.multipliers[0]))
        return True


@pytest.mark.slow
def test_ppo_reaches_an_optimum_that_needs_a_random_policy():
    returns = []
    for seed in range(3):
        callback = ARCPOCallback()
        PPO("MlpPolicy", many(), n_steps=64, batch_size=128, n_epochs=5, seed=seed).learn(50_000, callback)
        _, first, second = (
            10 * np.bincount(callback.output_policy.predict(np.ones((200_000, 1)))[0]) / 200_000
        )
        assert first <= 3 and second <= 4
        returns.append(first + second / 2)
    assert np.mean(returns) > 0.85 * 5  # the margin costs the rest


@pytest.mark.parametrize(
    ("algorithm", "arguments"),
    [(a, ON) for a in (PPO, TRPO, MaskablePPO, RecurrentPPO)]
    + [(A2C, SEEDED), (DQN, {**OFF, "n_steps": 3})]
    + [(a, OFF) for a in (DQN, SAC, TD3, DDPG, TQC)],
)
@pytest.mark.slow
def test_every_algorithm_is_penalised_once_and_its_output_is_saved(algorithm, arguments):
    if arguments.keys() - inspect.signature(algorithm).parameters.keys():
        pytest.skip("this SB3 has no n-step returns")
    env = steady(actions=spaces.Discrete(3) if algorithm in (DQN, MaskablePPO) else spaces.Box(-1, 1, (1,)))
    model = algorithm("MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy", env, **arguments)
    callback = ARCPOCallback()
    on_step = Watch(callback)
    model.learn(120, [callback, on_step])
    first = callback.multipliers
    model.learn(120, [callback, on_step], reset_num_timesteps=False)
    assert callback.multipliers[0] > first[0] > 0 == callback.multipliers[1]
    np.testing.assert_allclose(*np.transpose(on_step.rows), atol=1e-6)
    if hasattr(model, "replay_buffer"):
        step = 1 - callback.multipliers[0]
        sampled = model.replay_buffer.sample(64).rewards.numpy()
        assert (
            np.isclose(sampled, step * np.cumsum(0.99 ** np.arange(arguments.get("n_steps", 1)))).any(1).all()
        )
    callback.output_policy.save("policy")
    assert evaluate(load_policy("policy"), env, 3).mean_return == 10
    _, state = load_policy("policy").predict(env.observe())
    assert env.action_space.contains(load_policy("policy").predict(env.observe(), state)[0])


@pytest.mark.parametrize(
    ("env", "use_sde", "anneal_std", "expected"),
    [
        (offer_envs.Throttle, False, True, ["log_std"]),
        (offer_envs.Throttle, False, False, []),
        (offer_envs.Throttle, True, True, []),
        (offer_envs.Pump, False, True, []),  # its reward and cost are linear in the action
    ],
)
def test_the_callback_changes_no_weight_but_the_std_of_costly_gaussian_noise(
    env, use_sde, anneal_std, expected
):
    settings = {"n_steps": 50, "batch_size": 800, "n_epochs": 1, "seed": 0, "use_sde": use_sde}
    model = PPO("MlpPolicy", VecEnvAdapter(env(16)), learning_rate=0, **settings)
    before = {name: value.clone() for name, value in model.policy.state_dict().items()}
    model.learn(16_000, ARCPOCallback([1], anneal_std=anneal_std))
    changed = [name for name, value in model.policy.state_dict().items() if not value.equal(before[name])]
    assert changed == expected


def test_masks_reach_the_output_policy():
    callback = ARCPOCallback()
    model = MaskablePPO("MlpPolicy", Budget(), **ON).learn(80, callback)
    for policy in callback.output_policy, model:
        assert evaluate(policy, Budget(), 20).mean_costs[1] == 0


def test_the_entropy_reaches_the_advantages_as_a_reward_would():
    class Check(BaseCallback):
        def _on_step(self):
            return True

        def _on_rollout_end(self):
            self.added = self.model.rollout_buffer.rewards - (1 - multipliers[-1])
            multipliers.append(callback.multipliers[0])
            buffer = self.model.rollout_buffer
            before = self.model.rollout_buffer.advantages.copy()
            buffer.compute_returns_and_advantage(self.locals["values"], self.locals["dones"])
            np.testing.assert_allclose(before, buffer.advantages, atol=1e-4)

    callback = ARCPOCallback(temperature=1.0)
    check = Check()
    multipliers = [0]
    model = PPO("MlpPolicy", steady(actions=spaces.Box(-9, 9, (1,))), **ON).learn(80, [callback, check])
    # The first nine steps: the tenth also has SB3's bootstrap.
    assert np.corrcoef(check.added[:9, 0], -model.rollout_buffer.log_probs[:9, 0])[0, 1] > 0.9999


STACKS = {
    "the user's wrapper": lambda: LagrangianReward(steady(), [9, 9]),
    "the user's vec wrapper": lambda: VecMonitor(VecLagrangianReward(many(steady, 2))),
    "the user's vector wrapper": lambda: VecMonitor(
        VecEnvAdapter(VectorLagrangianReward(gym.vector.SyncVectorEnv([steady] * 2)))
    ),
    "normalised": lambda: VecNormalize(make_vec_env(steady, 2)),
    "stacked outside": lambda: VecMonitor(VecFrameStack(VecNormalize(many(steady, 2)), 2)),
    "stacked inside": lambda: VecNormalize(VecFrameStack(VecMonitor(many(steady, 2)), 2)),
    "processes": lambda: make_vec_env(
        steady,
        2,
        wrapper_class=LagrangianReward,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
    ),
}


# SB3 itself cannot fill a replay buffer when frames are stacked outside VecNormalize.
@pytest.mark.parametrize(
    ("stack", "algorithm", "arguments"),
    [(s, PPO, ON) for s in STACKS] + [(s, DQN, OFF) for s in STACKS if s != "stacked outside"],
)
@pytest.mark.slow
def test_in_any_stack_the_logged_numbers_are_the_envs_own(stack, algorithm, arguments):
    model = algorithm("MlpPolicy", STACKS[stack](), **arguments)
    callback = ARCPOCallback()
    on_step = Watch(callback)
    test_env = STACKS[stack]()
    model.learn(
        240,
        [
            callback,
            on_step,
            EvalCallback(test_env, eval_freq=50, n_eval_episodes=1, verbose=0),
            CheckpointCallback(100, "."),
        ],
    )
    assert (callback.latest["arcpo/return"], callback.latest["cost/cost_0"]) == (10, 10)
    assert {info["r"] for info in model.ep_info_buffer} == {10} and callback.multipliers[0] > 0
    np.testing.assert_allclose(*np.transpose(on_step.rows), atol=1e-6)
    report = evaluate(callback.output_policy, test_env, 4)
    assert (report.mean_return, report.mean_costs[0]) == (10, 10)
    model.env.close(), test_env.close()


@pytest.mark.parametrize("wrap", [lambda env: env, LagrangianReward])
def test_named_costs_and_limits_may_come_in_different_orders(wrap):
    env = steady()
    env.form = lambda costs: {"heat": costs[0], "a/b <b> a name far too long for the console": costs[1]}
    callback = ARCPOCallback({"a/b <b> a name far too long for the console": 1, "heat": 2})
    on_step = Watch(callback)
    PPO("MlpPolicy", wrap(env), verbose=1, **ON).learn(120, [callback, on_step])
    assert (callback.latest["cost/heat"], callback.latest["limit/heat"]) == (10, 2)
    assert on_step.rows[-1][0] < 1


@pytest.mark.parametrize("actions", [spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2)])
@pytest.mark.parametrize(
    "observations", [spaces.Discrete(3), spaces.Dict(a=spaces.Box(0, 1, (2,)), b=spaces.Discrete(2))]
)
def test_it_works_in_the_spaces_that_sb3_does(observations, actions):
    env = Spaces(observations, actions)
    callback = ARCPOCallback()
    PPO("MultiInputPolicy" if isinstance(observations, spaces.Dict) else "MlpPolicy", env, **ON).learn(
        80, callback
    )
    assert callback.multipliers[0] > 0 and evaluate(callback.output_policy, env, 2).mean_return == 10


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: ARS("LinearPolicy", Dial()), "ARS"),
        (lambda: PPO("MlpPolicy", LagrangianReward(LagrangianReward(Budget()))), "twice"),
        (lambda: DQN("MlpPolicy", Budget(), **OFF).learn(8), "costs were not recorded"),
    ],
)
def test_what_cannot_be_right_is_refused(make, says):
    with pytest.raises(ValueError, match=says):
        make().learn(50, ARCPOCallback([1, 1]))


@pytest.mark.parametrize(
    "make",
    [
        lambda wrap: gym.wrappers.ClipReward(wrap(steady(), LagrangianReward), 0, 0.5),
        lambda wrap: wrap(VecNormalize(many(steady, 2)), VecLagrangianReward),
    ],
)
def test_a_users_wrapper_changes_nothing_in_training_and_ends_with_the_multipliers(make):
    wrappers, buffers = [], []

    def with_wrapper(env, kind):
        wrappers.append(kind(env, [9, 9]))
        return wrappers[-1]

    for wrap in (lambda env, _: env), with_wrapper:
        model = DQN("MlpPolicy", make(wrap), **OFF | {"seed": 0}).learn(240, callback := ARCPOCallback())
        buffers.append(model.replay_buffer.rewards)
    np.testing.assert_array_equal(*buffers)
    assert callback.multipliers[0] > 0 and wrappers[0].multipliers.tolist() == callback.multipliers.tolist()


def test_two_callbacks_are_refused():
    with pytest.raises(ValueError, match="two of them"):
        PPO("MlpPolicy", Budget()).learn(50, [ARCPOCallback(), ARCPOCallback()])


def test_the_multipliers_wait_for_an_episode_and_warn_once(monkeypatch):
    monkeypatch.setattr("safe_acrobot.agents.training.controller.controller.STEPS_BEFORE_WARNING", 50)
    callback = ARCPOCallback()
    with pytest.warns(UserWarning, match="no episode has ended") as caught:
        PPO("MlpPolicy", Budget(length=-1), **ON).learn(200, callback)
    assert len(caught) == 1 and callback.multipliers.tolist() == [0, 0]


def test_the_same_seed_gives_the_same_run():
    runs = [ARCPOCallback([1, 1]) for _ in range(2)]
    for callback in runs:
        PPO("MlpPolicy", Budget(), **ON).learn(200, callback)
    assert runs[0].latest == runs[1].latest


def test_the_callback_is_saved_and_restored_beside_the_model():
    callback = ARCPOCallback([3, 4], dual="pid")
    model = DQN("MlpPolicy", steady(), **OFF).learn(200, callback)
    model.save("model"), model.save_replay_buffer("replay"), callback.save("duals")
    model = DQN.load("model", steady())
    model.load_replay_buffer("replay")
    restored = ARCPOCallback.load("duals", model)
    assert (restored.multipliers == callback.multipliers).all() and restored.settings == callback.settings
    assert restored.output_policy.rounds == callback.output_policy.rounds
    model.learn(100, restored, reset_num_timesteps=False)
    assert restored.multipliers[0] > callback.multipliers[0]
    np.testing.assert_allclose(model.replay_buffer.rewards, 1 - restored.multipliers[0], atol=1e-6)


def test_a_checkpoint_holds_all_that_sacs_next_update_depends_on():
    first, second = (SAC("MlpPolicy", VecNormalize(many(Dial, 1)), **OFF) for _ in range(2))
    first.learn(100, ARCPOCallback())
    save_state("saved", "checkpoint", model_state(first))
    first.train(3, 8)
    load_model_state(second, load_state("saved", "checkpoint"))
    second.set_logger(first.logger)
    second.train(3, 8)
    np.testing.assert_array_equal(first.policy.parameters_to_vector(), second.policy.parameters_to_vector())
    np.testing.assert_array_equal(first.replay_buffer.costs, second.replay_buffer.costs)
    assert first.log_ent_coef == second.log_ent_coef != 0


def test_the_best_model_kept_is_the_best_within_the_limits():
    class Script(BaseCallback):
        def _on_step(self):
            arm = [1, 0, 2, 0][
                (self.n_calls - 1) // 5
            ]  # returns of 10, 0, 5 and 0; only arm 1 breaks a limit
            self.model.policy.action_net.bias.data[:] = -50
            self.model.policy.action_net.bias.data[arm] = 50
            return self.n_calls < 20

    keeper = ConstrainedEvalCallback(Budget(), n_eval_episodes=10, eval_freq=5, best_model_save_path="best")
    PPO("MlpPolicy", Budget(), **ON).learn(20, [Script(), ARCPOCallback([3, 10]), keeper])
    assert (keeper.best_report.mean_return, keeper.last_report.mean_return) == (5, 0)
    for policy in PPO.load("best/best_model"), load_policy("best/best_policy.safetensors"):
        assert evaluate(policy, Budget(), 2).mean_return == 5
