from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import BEST_HEAT, COLD, HEAT, Always, Budget, Cooler, Dial, Heater, Scripted, Spaces, many

from safe_acrobot.agents import ARCPO, ConstrainedEvalCallback, Limit, OffPolicyARCPO, certify, load_policy
from safe_acrobot.agents.settings import SoftActorCriticSettings
from safe_acrobot.agents.training.off_policy import budget, network

SMALL = {"policy_kwargs": {"net_arch": [32, 32]}, "batch_size": 64, "seed": 0}
QUICK = {"policy_kwargs": {"net_arch": [8]}, "batch_size": 8, "updates_per_step": 0.5, "seed": 0}
SWEEP = """
env = "toys:Dial-v0"
steps = 200
episodes = 4
hidden = [8]
seeds = [0]
[grid]
algo = ["off-policy", "arcpo"]
"""
FIXTURE_ACTION = [-0.27372, -0.14897]
NO_LIMITS = [np.inf, np.inf]


class Offers(gym.Env):
    """Twenty offers, each worth from 0 to 1. Taking one costs 1, so within a limit of 5 the best quarter earn 4.375."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observe(), {}

    def observe(self):
        self.worth = self.np_random.random()
        return np.float32([self.worth])

    def outcome(self, action):
        return self.worth * action, bool(action)

    def step(self, action):
        reward, cost = self.outcome(action)
        self.time += 1
        return self.observe(), float(reward), False, self.time == 20, {"cost": cost}


class Effort(Offers):
    """Effort earns in proportion to the offer, and costs its square. Within a limit of 5 the best return is 5.77."""

    action_space = spaces.Box(0, 2, (1,))

    def outcome(self, action):
        return self.worth * action[0], float(action[0] ** 2)


def certified(agent, make, episodes=1000):
    return certify(agent.output_policy, many(make, 50), episodes, seed=0, single=True, progress_bar=False)


@pytest.mark.parametrize(
    ("make", "limit", "best"),
    [(Offers, 5, 4.375), (Effort, 5, 5.77), (Heater, HEAT, BEST_HEAT), (Cooler, COLD, BEST_HEAT)],
)
@pytest.mark.slow
def test_it_learns_to_use_a_limit_and_no_more(make, limit, best):
    agent = OffPolicyARCPO("MlpPolicy", make(), [limit], updates_per_step=1, **SMALL).learn(8000)
    _, report = certified(agent, make)
    assert report.feasible and 0.8 * best < report.mean_return < 1.03 * best


def test_the_multipliers_follow_the_network_that_is_deployed_and_not_its_exploration():
    def jerk(env, action):
        change = abs(action[0] - env.last) if env.time else 0.0
        env.last = action[0]
        return float(change)

    env = Scripted(jerk, actions=spaces.Box(-1, 1, (1,)))
    env.observation_space = spaces.Box(0, 0, (1,))
    steady = gym.wrappers.TransformObservation(
        env, lambda observation: 0 * observation, env.observation_space
    )
    agent = OffPolicyARCPO("MlpPolicy", steady, [1], **QUICK | {"updates_per_step": 0.01}).learn(3000)
    assert agent.latest["cost/cost"] < 0.05 and agent.replay.latest(100).costs.sum() > 3


def test_the_penalty_for_a_sparse_cost_that_does_not_respond_stays_under_the_return_for_half_the_run():
    class Log(BaseCallback):
        def _on_step(self):
            multipliers.append(self.model.multipliers[0])
            return True

    multipliers = []
    env = Scripted(lambda env, action: float(env.time == 0), length=20)  # an episode earns 20, and costs 1
    OffPolicyARCPO("MlpPolicy", env, [0.1], **QUICK | {"updates_per_step": 0.01}).learn(8000, Log())
    assert 0 < max(multipliers[:4000]) < 10 < 20 < multipliers[-1]


class Aim(gym.Env):
    """One step, which loses the squared distance from half of the first reading, and has noise."""

    observation_space = spaces.Box(-1, 1, (3,))
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, noise):
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.readings = np.float32(self.np_random.uniform(-1, 1, 3))
        return self.readings, {}

    def step(self, action):
        reward = self.np_random.normal(-((action[0] - self.readings[0] / 2) ** 2), self.noise)
        return self.readings, reward, True, False, {"cost": 0.0}


@pytest.mark.slow
def test_the_critics_decay_so_as_not_to_fit_noise_and_only_then():
    def critic(noise):
        sizes = SMALL | {"policy_kwargs": {"net_arch": [64, 64]}, "updates_per_step": 12}
        return OffPolicyARCPO("MlpPolicy", Aim(noise), [np.inf], **sizes).learn(800).learner.reward

    noisy, clean = critic(0.5), critic(0)
    assert noisy.unexplained_variance > 0.55  # about two thirds of it is noise
    assert np.linalg.norm(clean.twins[0].parameters) > 3 * np.linalg.norm(noisy.twins[0].parameters)


def test_a_small_budget_gets_more_updates_for_each_step():
    auto = SoftActorCriticSettings()
    assert [budget.updates_per_step(auto, steps) for steps in (8000, 100_000, 10**6)] == [4, 2, 0.5]
    agent = OffPolicyARCPO("MlpPolicy", Dial(), **QUICK | {"updates_per_step": "auto"}).learn(320)
    assert agent.learner.updates == 4 * 320


@pytest.mark.parametrize(("make", "action"), [(Budget, 2), (Dial, [0.5, -0.25])])
def test_the_warmup_policy_plays_the_first_steps_and_is_imitated(make, action):
    class Controller:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return np.array([action] * len(observation)), None

    agent = OffPolicyARCPO(
        "MlpPolicy", make(), warmup_policy=Controller(), learning_starts=96, **QUICK
    ).learn(300)
    played = agent.replay.held.actions
    assert (played[:96] == action).all() and not (played[96:] == action).all()
    policy = agent.output_policy
    imitation = policy.with_members([policy.members[policy.rounds.index(0)]], np.ones(1))
    np.testing.assert_allclose(imitation.predict(np.ones(1, np.float32))[0], action, atol=0.05)


def test_a_controller_gets_the_env_s_own_observations_under_vec_normalize():
    class Controller:
        def predict(self, observation, **_):
            seen.append(observation[0, 0])
            return np.zeros(1, int), None

    seen = []
    env = VecNormalize(many(Scripted, 1, offset=100))
    OffPolicyARCPO("MlpPolicy", env, [1], warmup_policy=Controller(), learning_starts=99, **QUICK).learn(16)
    assert seen[:3] == [100, 101, 102]


def test_a_file_of_format_5_acts_as_it_did_and_resumes():
    path = Path(__file__).parents[3] / "fixtures" / "format-5-off-policy.safetensors"
    agent = OffPolicyARCPO.load(path, Dial())
    action = agent.predict(np.ones(1, np.float32), deterministic=True)[0]
    np.testing.assert_allclose(action, FIXTURE_ACTION, atol=1e-4)
    assert len(agent.replay) == 320 and agent.multipliers.any()
    assert len(agent.learn(160, reset_num_timesteps=False).replay) == 480
    with pytest.raises(ValueError, match="another kind of agent than ARCPO"):
        ARCPO.load(path)


@pytest.mark.slow
def test_a_sweep_runs_it_beside_another_algorithm(cli, tmp_path):
    (tmp_path / "sweep.toml").write_text(SWEEP)
    result = cli("sweep", "sweep.toml", "--out", "sweep")
    assert result.status in (0, 3) and "off-policy" in result.out and "failed" not in result.out


@pytest.mark.parametrize(
    "observations",
    [
        spaces.Discrete(4),
        spaces.Box(90, 110, (2, 3), np.float64),
        spaces.Dict(gear=spaces.Discrete(3), level=spaces.Box(-9, 9, (2,)), on=spaces.MultiBinary(2)),
    ],
)
@pytest.mark.parametrize("actions", [spaces.Discrete(3), spaces.Box(-2, 5, (2, 1))])
def test_the_agent_its_file_and_its_onnx_graph_act_alike(observations, actions):
    env = Spaces(observations, actions)
    agent = OffPolicyARCPO("MultiInputPolicy", env, NO_LIMITS, **QUICK).learn(160)
    for parameter in agent.policy.parameters():
        parameter.data += torch.randn_like(parameter)
    policy = agent.output_policy.with_members([agent._snapshot()], np.ones(1))
    policy.save("policy.safetensors"), policy.export("policy.onnx")
    seen = many(lambda: Spaces(observations, actions), 30).reset()
    expected = agent.predict(seen, deterministic=True)[0]
    np.testing.assert_allclose(load_policy("policy.safetensors").predict(seen)[0], expected, atol=1e-4)
    session = onnxruntime.InferenceSession("policy.onnx")
    inputs = seen if isinstance(seen, dict) else {"observation": seen}
    np.testing.assert_allclose(session.run(None, dict(inputs))[0], expected, atol=1e-4)


def test_a_saved_run_resumes_exactly_with_its_replay_buffer():
    def new_env():
        return gym.make_vec("SafeAcrobot-v0", 2, max_episode_steps=20)

    class Save(BaseCallback):
        def _on_step(self):
            return True

        def _on_rollout_start(self):
            if self.model.num_timesteps == 480:
                self.model.save("agent")

    limits = [Limit(0.5, of="max", risk=0.1), 0]
    whole = OffPolicyARCPO("MlpPolicy", new_env(), limits, buffer_size=300, **QUICK).learn(960, Save())
    resumed = OffPolicyARCPO.load("agent", new_env()).learn(480, reset_num_timesteps=False)
    assert whole.multipliers.any() and whole.multipliers.tolist() == resumed.multipliers.tolist()
    assert np.array_equal(whole.policy.parameters_to_vector(), resumed.policy.parameters_to_vector())


def test_training_goes_on_from_a_policy_that_was_copied_in():
    policy, _ = certified(OffPolicyARCPO("MlpPolicy", Effort(), [99], **SMALL).learn(1000), Effort, 20)
    other = OffPolicyARCPO("MlpPolicy", Effort(), [99], **SMALL | {"seed": 1, "learning_starts": 999})
    policy.copy_to(other)
    copied = other.policy.parameters_to_vector()
    other.learn(32)
    assert np.array_equal(other.learner.actor.parameters, copied)


def test_torch_s_path_for_other_devices_trains_the_same_networks(monkeypatch):
    def trained():
        return OffPolicyARCPO("MlpPolicy", Dial(), **QUICK).learn(96).policy.parameters_to_vector()

    compiled = trained()
    monkeypatch.setattr(network, "RmsMlp", lambda sizes: network.TorchRmsMlp(sizes, torch.device("cpu")))
    through_torch = trained()
    np.testing.assert_allclose(through_torch, compiled, atol=2e-3)
    assert not np.array_equal(through_torch, compiled)


def test_sb3_s_callbacks_its_progress_bar_and_tensorboard_work(tmp_path):
    callbacks = [
        CheckpointCallback(100, "checkpoints", save_replay_buffer=True),
        EvalCallback(make_vec_env(Dial), eval_freq=100, best_model_save_path="best", verbose=0),
        keeper := ConstrainedEvalCallback(Dial(), n_eval_episodes=4, eval_freq=100),
    ]
    OffPolicyARCPO("MlpPolicy", Dial(), tensorboard_log="logs", **QUICK).learn(
        300, callbacks, progress_bar=True
    )
    assert OffPolicyARCPO.load(sorted((tmp_path / "checkpoints").iterdir())[1]).num_timesteps == 200
    assert keeper.last_report.episodes == 4 and any((tmp_path / "best").iterdir())
    tags = EventAccumulator("logs/OffPolicyARCPO_1").Reload().Tags()["scalars"]
    assert {"cost/cost_0", "multiplier/cost_1", "rollout/ep_rew_mean", "train/ent_coef"} <= set(tags)


def test_the_command_trains_certifies_and_resumes(cli, tmp_path):
    words = "--env", "toys:Dial-v0", "--algo", "off-policy", "--steps", 400, "--set", "episodes=8", "--json"
    result = cli("train", *words, "--set", "hidden=[8]", "--set", "algo_kwargs.batch_size=8", "--out", "run")
    assert result.status in (0, 3) and result.json["steps"] == 400
    assert load_policy("run").deterministic
    (tmp_path / "run" / "report.json").unlink()
    again = cli("resume", "run", "--env", "toys:Dial-v0", "--json")
    assert again.json["mean_return"] == result.json["mean_return"]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({"policy": "CnnPolicy"}, "ARCPOCallback"),
        ({"policy_kwargs": {"activation_fn": torch.nn.Tanh}}, "net_arch"),
        ({"warmup_policy": lambda observation: 0}, "predict"),
        ({"warmup_policy": Always(7)}, "an action of Discrete"),
        ({"temperature": 0.1}, "target_entropy"),
        ({"train_freq": 4}, "unknown setting"),
        ({"env": Spaces(spaces.Discrete(2), spaces.MultiBinary(2))}, "action spaces"),
    ],
)
def test_what_it_cannot_do_is_refused(arguments, says):
    with pytest.raises((ValueError, TypeError, AssertionError), match=says):
        OffPolicyARCPO(**{"policy": "MlpPolicy", "env": Budget()} | arguments).learn(20)
