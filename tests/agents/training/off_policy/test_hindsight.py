"""HER, in the agent and with the callback."""

import pickle
import pickletools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import DQN, HerReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from toys import Budget

from safe_acrobot.agents import ARCPOCallback, OffPolicyARCPO, evaluate
from safe_acrobot.wrappers import AddCost, LagrangianReward


class Grid(gym.Env):
    """Reach a cell of a torus, which earns 1. Chance seldom does."""

    size = 15
    observation_space = spaces.Dict(
        {key: spaces.Box(0, 15, (3,)) for key in ("observation", "achieved_goal", "desired_goal")}
    )
    action_space = spaces.Discrete(6)

    def observe(self):
        return {
            "observation": self.at.copy(),
            "achieved_goal": self.at.copy(),
            "desired_goal": self.goal.copy(),
        }

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.goal = self.np_random.integers(self.size, size=(2, 3)).astype(np.float32)
        self.goal[0] += (self.goal == self.at).all()
        self.time = 0
        return self.observe(), {}

    def compute_reward(self, achieved, desired, info):
        return (achieved == desired).all(-1).astype(float)

    def compute_terminated(self, achieved, desired, info):
        return bool((achieved == desired).all())

    def step(self, action):
        self.at[action // 2] = np.clip(self.at[action // 2] + (-1) ** action, 0, self.size)
        self.time += 1
        reward = self.compute_reward(self.at, self.goal, {})
        return self.observe(), float(reward), bool(reward), self.time == 40, {}


def height(obs, action, after, info):
    return float(after["observation"][2])


def distance(obs, action, after, info):
    return float(np.abs(after["achieved_goal"] - after["desired_goal"]).sum())


def make(cost=height):
    return AddCost(Grid(), cost)


def agent_on(env, **keywords):
    keywords = {"replay_buffer_class": HerReplayBuffer, "policy_kwargs": {"net_arch": [64, 64]}} | keywords
    return OffPolicyARCPO("MultiInputPolicy", env, [np.inf], seed=0, **keywords)


def dqn_on(env):
    return DQN(
        "MultiInputPolicy",
        env,
        replay_buffer_class=HerReplayBuffer,
        buffer_size=999,
        learning_starts=50,
        seed=0,
    )


@pytest.mark.parametrize("strategy", ["future", "final", "episode"])
@pytest.mark.parametrize("vector", [DummyVecEnv, SubprocVecEnv])
def test_a_copy_has_the_reward_and_ending_of_its_new_goal_and_keeps_its_cost(strategy, vector):
    if vector is SubprocVecEnv and strategy != "future":
        pytest.skip("workers differ only in how the env is asked")
    env = vector([make] * 2, *(["fork"] if vector is SubprocVecEnv else []))
    agent = agent_on(
        env, learning_starts=999, replay_buffer_kwargs={"goal_selection_strategy": strategy}
    ).learn(400)
    env.close()
    rows, columns = agent.replay.held, agent.policy.columns
    goals = rows.observations[:, columns["desired_goal"]]
    reached = (rows.next_observations[:, columns["achieved_goal"]] == goals).all(1)
    assert len(goals) > 1200 and reached.sum() > 30
    assert (rows.shaped[:, 0] == reached).all() and (rows.terminated == reached).all()
    assert (rows.shaped[:, 1] == rows.next_observations[:, columns["observation"]][:, 2]).all()
    linked = np.flatnonzero(rows.gaps)
    assert (rows.observations[linked + rows.gaps[linked]] == rows.next_observations[linked]).all()


@pytest.mark.slow
def test_the_agent_learns_to_reach_goals_only_with_her():
    def success(**keywords):
        agent = agent_on(make(), updates_per_step=1, **keywords).learn(8000)
        return evaluate(agent, make(), 50, [np.inf], seed=0, deterministic=True).mean_return

    assert success() > 0.5 > 0.1 > success(replay_buffer_class=None)


@pytest.mark.parametrize("normalized", [False, True])
def test_the_callback_penalises_relabelled_steps_as_it_does_real_ones(normalized):
    env = DummyVecEnv([make])
    model = dqn_on(VecNormalize(env, norm_obs=False, clip_reward=1e9) if normalized else env)
    lagrangian = ARCPOCallback([1], round_episodes=1)
    checked = []

    class Check(BaseCallback):
        def _on_step(self):
            return True

        def _on_rollout_end(self):
            if (multiplier := lagrangian.multipliers[0]) > 0:
                normalizer = model.get_vec_normalize_env()
                batch = model.replay_buffer.sample(200, normalizer)
                after = {key: part.numpy() for key, part in batch.next_observations.items()}
                reached = (after["achieved_goal"] == after["desired_goal"]).all(1)
                expected = reached - multiplier * after["observation"][:, 2]
                expected = normalizer.normalize_reward(expected) if normalized else expected
                np.testing.assert_allclose(batch.rewards[:, 0], expected, rtol=1e-4, atol=1e-5)
                checked.append((reached.any(), pickle.dumps(model.replay_buffer)))

    model.learn(200, [lagrangian, Check()])
    assert any(relabelled for relabelled, _ in checked)
    assert not any("safe_acrobot" in str(argument) for _, argument, _ in pickletools.genops(checked[-1][1]))
    loaded = pickle.loads(checked[-1][1])
    loaded.set_env(env)
    assert len(loaded.sample(8).rewards) == 8


@pytest.mark.parametrize(
    ("train", "says"),
    [
        (lambda: agent_on(make(distance)).learn(100), "depends on desired_goal"),
        (lambda: dqn_on(make(distance)).learn(100, ARCPOCallback([1])), "depends on desired_goal"),
        (
            lambda: agent_on(AddCost(gym.wrappers.TransformReward(Grid(), lambda r: r - 1), height)).learn(
                100
            ),
            "changes rewards",
        ),
        (lambda: dqn_on(LagrangianReward(make())).learn(100, ARCPOCallback([1])), "remove the wrapper"),
        (lambda: agent_on(Budget()), "achieved_goal and desired_goal"),
        (
            lambda: agent_on(make(), replay_buffer_kwargs={"n_sampled_goals": 2}),
            "did you mean 'n_sampled_goal'",
        ),
    ],
)
def test_what_cannot_be_relabelled_is_refused(train, says):
    with pytest.raises(ValueError, match=says):
        train()


def test_a_saved_agent_goes_on_relabelling():
    agent_on(make(), learning_starts=999).learn(80).save("agent")
    agent = OffPolicyARCPO.load("agent", make())
    before = len(agent.replay)
    assert len(agent.learn(80, reset_num_timesteps=False).replay) > before + 200
