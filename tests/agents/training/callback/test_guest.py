"""After `learn`, however it ends, the user's model and env are as they were."""

import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from toys import Dial, Scripted, many, paid

from safe_acrobot.agents import ARCPOCallback, certify, evaluate, load_policy


def ppo(env, **changes):
    return PPO("MlpPolicy", env, **{"n_steps": 40, "batch_size": 40, "n_epochs": 1, "seed": 0} | changes)


def test_the_users_stack_of_wrappers_is_left_alone():
    env = VecNormalize(inner := VecMonitor(many(Scripted, 2)))
    model = ppo(env).learn(240, callback := ARCPOCallback([1]))
    assert callback.multipliers[0] > 0 and model.env is env and env.venv is inner
    assert evaluate_policy(model, env)[0] == 10 and env.get_original_reward()[0] == 1


def test_a_ctrl_c_in_an_update_does_not_spoil_the_episodes():
    def stop():
        raise KeyboardInterrupt

    callback = ARCPOCallback([50])
    model = ppo(many(Scripted, 2, length=100), n_steps=80)
    model.train = stop
    with pytest.raises(KeyboardInterrupt):
        model.learn(10_000, callback)
    del model.train
    model.learn(160, callback, reset_num_timesteps=False)
    assert callback.latest["cost/cost"] == 100


def test_scaling_the_value_loss_is_the_same_as_a_smaller_vf_coef():
    def after_one_update(vf_coef, scale_value_loss):
        model = ppo(
            Scripted(),
            vf_coef=vf_coef,
            policy_kwargs={"optimizer_class": torch.optim.SGD},
            learning_rate=0.1,
            max_grad_norm=1e9,
        )
        model.learn(40, ARCPOCallback([99], scale_value_loss=scale_value_loss))
        size = np.sqrt(np.mean(np.square(model.rollout_buffer.advantages)))
        assert not model.policy.value_net._forward_hooks
        return model.policy.parameters_to_vector(), size

    scaled, size = after_one_update(0.5, scale_value_loss=True)
    np.testing.assert_allclose(scaled, after_one_update(0.5 / size, scale_value_loss=False)[0], atol=1e-6)
    assert np.abs(scaled - after_one_update(0.5, scale_value_loss=False)[0]).max() > 1e-3


def test_a_limit_that_is_changed_in_mid_run_counts():
    class Tighten(BaseCallback):
        def _on_step(self):
            callback.cost_limits = [4 if self.num_timesteps > 100 else 15]
            return True

    ppo(Scripted()).learn(240, [callback := ARCPOCallback([15]), Tighten()])
    assert callback.latest["limit/cost"] == 4 and callback.multipliers[0] > 0


def test_a_run_with_no_end_still_has_rounds():
    callback = ARCPOCallback([1])
    ppo(many(Scripted, 16), batch_size=640).learn(float("inf"), [callback, StopTrainingOnMaxEpisodes(20)])
    assert callback.multipliers[0] > 0


def test_a_new_callback_in_each_call_of_learn_continues_from_the_multipliers():
    def multiplier(next_callback):
        model = ppo(Scripted())
        for _ in range(4):
            model.learn(80, callback := next_callback(), reset_num_timesteps=False)
        return callback.multipliers[0]

    same = ARCPOCallback([1])
    assert multiplier(lambda: ARCPOCallback([1])) == multiplier(lambda: same) > 0


def test_a_round_that_is_longer_than_a_call_of_learn_goes_on_under_the_next_callback():
    model = PPO("MlpPolicy", Scripted(length=10), n_steps=20, batch_size=20, n_epochs=1)
    for _ in range(3):
        model.learn(20, callback := ARCPOCallback([1], round_episodes=6), reset_num_timesteps=False)
    assert callback.multipliers[0] > 0


def test_steps_stored_without_the_callback_keep_their_rewards():
    callback = ARCPOCallback([1])
    model = DQN("MlpPolicy", Scripted(), buffer_size=500, learning_starts=999)
    model.learn(50, callback).learn(100, reset_num_timesteps=False)
    with pytest.raises(ValueError, match="costs were not recorded"):
        model.learn(4, callback, reset_num_timesteps=False)
    assert (model.replay_buffer.rewards[52:152] == 1).all()


def test_a_module_in_policy_kwargs_is_not_shared_with_the_members():
    class Wrap(BaseFeaturesExtractor):
        def __init__(self, space, encoder):
            super().__init__(space, 4)
            self.encoder = encoder

        def forward(self, x):
            return self.encoder(x)

    encoder = torch.nn.Linear(1, 4)
    callback = ARCPOCallback([1])
    network = {"features_extractor_class": Wrap, "features_extractor_kwargs": {"encoder": encoder}}
    ppo(Scripted(paid), learning_rate=0.01, policy_kwargs=network).learn(120, callback)
    before = encoder.weight.detach().clone()
    evaluate(callback.output_policy, Scripted(paid), 10)
    assert (encoder.weight == before).all()


def test_a_box_of_integers_gets_the_same_actions_in_a_test_and_from_predict():
    env = Scripted(
        lambda _, action: float(np.round(action[0]) == 0), actions=gym.spaces.Box(-3, 3, (1,), int)
    )
    ppo(env).learn(40, callback := ARCPOCallback([5]))
    with_report = evaluate(callback.output_policy, env, 60, seed=0).mean_costs[0] / 10
    played = np.round(callback.output_policy.predict(np.full((3000, 1), 5))[0]) == 0
    assert played.mean() == pytest.approx(with_report, abs=0.07)


def test_what_would_fail_late_works():
    env = Scripted()
    env.env = {"gravity": 9.8}
    model = ppo(env, policy_kwargs={"activation_fn": functools.partial(torch.nn.LeakyReLU, 0.2)})
    model.policy = torch._dynamo.eval_frame.OptimizedModule(model.policy, torch._dynamo.run())
    model.learn(40, ARCPOCallback([5], save_path="policy.safetensors"))
    assert evaluate(load_policy("policy.safetensors"), env, 2).mean_costs == 10


def test_a_save_path_that_cannot_be_written_is_refused_before_training():
    open("taken", "w").close()
    model = ppo(Scripted())
    with pytest.raises((OSError, ValueError), match="taken"):
        model.learn(40, ARCPOCallback([5], save_path="taken/policy.safetensors"))
    assert model.num_timesteps == 0


@pytest.mark.parametrize("algorithm", [ppo, functools.partial(SAC, "MlpPolicy", train_freq=40, seed=0)])
def test_gsde_keeps_its_noise_through_the_file_and_the_certificate(algorithm):
    algorithm(Dial(), use_sde=True, sde_sample_freq=5, policy_kwargs={"log_std_init": -4}).learn(
        160, ARCPOCallback(save_path="policy")
    )
    policy = certify(load_policy("policy"), Dial(), 4, seed=0)[0]
    state = None
    actions = []
    for _ in range(12):
        action, state = policy.predict(np.ones(1), state)
        actions.append(action.tolist())
    assert max(map(actions.count, actions)) == 5
    policy, report = certify(policy, Dial(), 4, seed=0, single=True, deterministic=True)
    policy.export("policy.onnx")
    assert report.return_error == 0
