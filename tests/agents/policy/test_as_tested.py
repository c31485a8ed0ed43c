"""A deployed policy acts as it did in its test, or raises."""

import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from known import arms
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize, VecTransposeImage
from toys import Dial, Spaces, many

from safe_acrobot.agents import ARCPO, ARCPOCallback
from safe_acrobot.agents.constraints.training_setup import TrainingSetup

pytestmark = pytest.mark.filterwarnings("ignore:this policy has no certificate")


def played(lengths, steps, **arguments):
    policy = arms([0.5, 0.5])
    policy.setup = TrainingSetup(lengths=lengths)
    policy.set_random_seed(0)
    state = None
    actions = []
    for _ in range(steps):
        action, state = policy.predict(np.zeros(1), state, **arguments)
        actions.append(action)
    return np.array(actions)


def test_a_mixture_whose_episodes_have_one_length_draws_again_by_itself():
    episodes = played((5, 5), 500).reshape(100, 5)
    assert (episodes == episodes[:, :1]).all()
    assert 0.3 < episodes.mean() < 0.7


def test_a_mixture_that_is_never_told_of_an_episodes_end_raises():
    played((3, 5), 20)
    with pytest.raises(ValueError, match="episode_start=dones"):
        played((3, 5), 30)


def test_episode_start_is_believed():
    assert np.ptp(played((5, 5), 100, episode_start=np.array([False]))) == 0


def test_training_records_the_lengths_of_its_episodes():
    agent = ARCPO("MlpPolicy", many(), n_steps=20, schedule="paper").learn(320)
    assert agent.output_policy.reloaded().setup.lengths == (10, 10)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_predict_refuses_an_observation_that_is_not_finite(value):
    with pytest.raises(ValueError, match="finite"):
        arms([1.0]).predict(np.float32([value]))


@pytest.mark.parametrize("inner", [lambda env: env, VecTransposeImage])
def test_a_file_takes_the_envs_own_frames_after_training_under_vec_normalize(inner):
    space = spaces.Box(0, 255, (6, 5, 3), np.uint8)
    env = VecNormalize(inner(many(Spaces, 1, observation_space=space, action_space=spaces.Discrete(2))))
    PPO("MlpPolicy", env, n_steps=20, batch_size=20, n_epochs=1, seed=0).learn(
        20, callback := ARCPOCallback()
    )
    callback.output_policy.export("policy.onnx")
    (taken,) = onnxruntime.InferenceSession("policy.onnx").get_inputs()
    assert (taken.type, taken.shape[1:]) == ("tensor(uint8)", [6, 5, 3])


@pytest.mark.slow
def test_a_session_for_each_episode_draws_independent_normal_noise():
    onnxruntime.set_seed(0)
    model = PPO("MlpPolicy", Dial(), policy_kwargs={"log_std_init": np.log(0.1), "net_arch": []})
    model.learn(0, callback := ARCPOCallback())
    callback.output_policy.export("policy.onnx")

    def episode():
        session = onnxruntime.InferenceSession("policy.onnx")
        return np.ravel([session.run(None, {"observation": np.zeros((1, 1), np.float32)}) for _ in range(3)])

    draws = 10 * np.array([episode() for _ in range(400)])
    assert min(stats.kstest(column, "norm").pvalue for column in draws.T) > 0.001
    assert np.abs(np.corrcoef(np.hstack([draws, draws**2]).T) - np.eye(12)).max() < 0.25
