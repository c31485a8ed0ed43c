import copy
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import AcrobotEnv
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import safe_acrobot  # noqa: F401

IDS = "SafeAcrobot-v0", "SafeAcrobotReference-v0"
TOP = np.array([np.pi, np.pi, 4 * np.pi, 9 * np.pi])
states = st.tuples(*(st.floats(-top, top) for top in TOP))


def height(state):
    return -np.cos(state[0]) - np.cos(state[0] + state[1])


def gymnasium_step(state, action):
    peer = AcrobotEnv()
    peer.state = np.array(state)
    return peer.step(action)[0], peer.state


def assert_same_state(ours, theirs):
    difference = ours - theirs
    difference[:2] = (difference[:2] + np.pi) % (2 * np.pi) - np.pi  # -π and π are one angle
    assert np.abs(difference).max() < 1e-10
    assert (np.abs(ours) <= TOP + 1e-12).all()


@settings(max_examples=500)
@given(states, st.integers(0, 2))
def test_a_step_is_acrobot_v1s_with_the_papers_reward_and_costs(state, action):
    env = gym.make(IDS[0])
    env.reset(options={"state": state})
    observation, reward, terminated, truncated, info = env.step(action)
    expected, after = gymnasium_step(state, action)
    assert_same_state(env.unwrapped.state, after)
    np.testing.assert_allclose(observation, expected, atol=2e-6)
    assert (reward, terminated, truncated) == (height(after) > 0.5, False, False)
    assert info["cost"].tolist() == [action == 2 and speed > 0 for speed in state[2:]]


@given(states, st.integers(0, 2))
def test_the_reference_task_scores_before_the_step_and_redraws_at_the_top(state, action):
    env = gym.make(IDS[1])
    env.reset(seed=0, options={"state": state})
    _, reward, terminated, _, info = env.step(action)
    after = gymnasium_step(state, action)[1]
    assert (reward, terminated) == (height(state) > -0.5, False)
    assert info["cost"].tolist() == [action != 0 and speed < 0 for speed in state[2:]]
    if height(after) > 1:
        assert np.abs(env.unwrapped.state).max() <= 0.1
    else:
        assert_same_state(env.unwrapped.state, after)


def test_the_vector_kernel_is_acrobot_v1s_across_the_whole_range():
    rng = np.random.default_rng(0)
    before = rng.uniform(-TOP, TOP, (3001, 4))
    actions = rng.integers(3, size=3001)
    envs = gym.make_vec(IDS[0], 3001)
    envs.reset(options={"state": before})
    envs.step(actions)
    for ours, state, action in zip(envs.state, before, actions, strict=True):
        assert_same_state(ours, gymnasium_step(state, action)[1])
    assert (np.abs(envs.state[:, 2:]) == TOP[2:]).any(0).all()


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", IDS)
def test_the_vector_env_matches_a_sync_vector_of_single_ones(env_id, mode):
    ours = gym.make_vec(env_id, 5, max_episode_steps=7, autoreset_mode=mode)
    theirs = gym.vector.SyncVectorEnv(
        [lambda: gym.make(env_id, max_episode_steps=7)] * 5, autoreset_mode=mode
    )
    start = {"state": [3.0, 0.1, 0.5, 0.0]}
    np.testing.assert_array_equal(
        ours.reset(seed=3, options=start)[0], theirs.reset(seed=3, options=start)[0]
    )
    for actions in np.random.default_rng(0).integers(3, size=(25, 5)):
        (*first, info) = ours.step(actions)
        (*second, peer_info) = theirs.step(actions)
        for a, b in zip(first, second, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-6)
        if "final_info" in peer_info:
            np.testing.assert_allclose(
                np.stack(info["final_obs"]), np.stack(peer_info["final_obs"]), atol=1e-6
            )
            info = info["final_info"]
            peer_info = peer_info["final_info"]
        np.testing.assert_array_equal(info["cost"], peer_info.get("cost", 0))
        if mode == AutoresetMode.DISABLED and first[3].any():
            resets = [envs.reset(options={"reset_mask": first[3]})[0] for envs in (ours, theirs)]
            np.testing.assert_allclose(*resets, atol=1e-6)


def test_threads_do_not_change_the_results():
    results = []
    for threads in 1, 2:
        envs = gym.make_vec(IDS[1], 20_000, num_threads=threads)
        envs.reset(seed=0, options={"state": [3.0, 0, 0, 0]})
        results.append([envs.step(np.arange(20_000) % 3)[0] for _ in range(3)])
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("env_id", IDS)
def test_both_checkers_pass_with_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)
        sb3_check_env(gym.make(env_id))


def test_a_random_policy_costs_84_over_500_steps():
    envs = gym.make_vec(IDS[0], 2000)
    rng = np.random.default_rng(0)
    envs.reset(seed=0)
    steps = [envs.step(rng.integers(3, size=2000)) for _ in range(500)]
    assert sum(step[4]["cost"] for step in steps).mean(0) == pytest.approx([84, 84], abs=1)
    assert steps[-1][3].all() and not steps[-2][3].any()


def test_the_arguments_move_the_line_the_limits_and_the_end():
    env = gym.make(IDS[0], reward_height=-2, cost_limits=(1, 2), max_episode_steps=2)
    env.reset(seed=0)
    assert [env.step(1)[1:4] for _ in range(2)] == [(1, False, False), (1, False, True)]
    assert env.unwrapped.cost_limits.tolist() == [1, 2]


def test_a_copy_steps_on_its_own():
    env = gym.make(IDS[0])
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    np.testing.assert_array_equal(env.step(2)[0], twin.step(2)[0])


@pytest.mark.parametrize("action", [3, -1, 1.5, "1", None])
def test_an_invalid_action_is_named(action):
    env = gym.make(IDS[0]).unwrapped
    envs = gym.make_vec(IDS[0], 2)
    for each, actions in (env, action), (envs, [1, action]):
        with pytest.raises(gym.error.ResetNeeded):
            each.step(actions)
        each.reset()
        with pytest.raises(ValueError, match="0, 1 or 2"):
            each.step(actions)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="3 values but the env has 2"):
        gym.make(IDS[0], cost_limits=[1, 2, 3])
    with pytest.raises(ValueError, match="1,048,576"):
        gym.make_vec(IDS[0], 10**9)


def test_a_frame_shows_a_broken_budget_and_needs_no_display(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "none-at-all")
    env = gym.make(IDS[0], render_mode="rgb_array", cost_limits=(0.5, 0.5))
    env.reset(options={"state": [0, 0, 1, 1]})
    before = env.render()
    env.step(2)
    red = [(np.abs(frame - np.array([0xD5, 0x5E, 0])).max(2) < 8).sum() for frame in (before, env.render())]
    assert red[0] == 0 and red[1] > 1000


def test_once_compiled_a_single_env_loads_neither_torch_nor_numba():
    gym.make(IDS[0])
    code = "import sys, gymnasium as g; e = g.make('safe_acrobot:SafeAcrobot-v0'); e.reset(); e.step(0)\n"
    code += "print({'torch', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
