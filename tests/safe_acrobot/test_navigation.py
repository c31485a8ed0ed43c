"""Expected values come from Safety-Gymnasium's recorded episodes and from its description of the tasks."""

import copy
import doctest
import itertools
import json
import tracemalloc
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from PIL import Image, ImageColor
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from safe_acrobot.agents import ARCPO, ARCPOCallback, certify
from safe_acrobot.navigation import env as single
from safe_acrobot.navigation import models, placing, rendering, vector_env

IDS = [f"Safe{robot}{task}-v0" for robot in ("Point", "Car") for task in ("Goal1", "Goal2", "Circle1")]
RECORDED = json.loads((Path(__file__).parents[1] / "fixtures" / "navigation-episodes.json").read_text())
FORWARD = np.array([1.0, 0.0])
pytestmark = pytest.mark.filterwarnings("ignore:.*Box observation space m")


def layout(level=1, robot=(0, 0, 0), goal=(-1, -1), hazards=(), vases=()):
    """The objects that are not given stand far away."""
    n_hazards, n_vases = {1: (8, 1), 2: (10, 10)}[level]
    hazards = [*hazards, *([20, index] for index in range(n_hazards - len(hazards)))]
    vases = [*vases, *([-20, index, 0] for index in range(n_vases - len(vases)))]
    return {"robot": robot, "goal": goal, "hazards": hazards, "vases": vases}


def started(name, chosen, seed=0, **arguments):
    env = gym.make(name, **arguments)
    env.reset(seed=seed, options={"layout": chosen})
    return env


@pytest.mark.parametrize("episode", RECORDED["episodes"], ids=lambda episode: episode["task"])
def test_recorded_episodes_replay(episode):
    env = gym.make(f"Safe{episode['task']}-v0")
    first = env.reset(options={"layout": episode["layout"]})[0]
    steps = [env.step(np.array(action)) for action in episode["actions"]]
    observations = [first, *(step[0] for step in steps)]
    np.testing.assert_allclose(
        observations[: len(episode["observations"])], episode["observations"], atol=0.01
    )
    np.testing.assert_allclose([step[1] for step in steps], episode["rewards"], atol=1e-4)
    assert [step[4]["cost"] for step in steps] == episode["costs"]


@pytest.mark.parametrize(
    ("robot", "action", "position", "velocity", "spin"),
    [
        ("Point", (0.025, 0), (1.1191, 0), (0.734, 0), 0),
        ("Point", (7, 7), (-0.2726, 0.4289), (0.4527, -0.7162), 2.9725),
        ("Car", (1, 1), (-0.1865, -2.9595), (0.0051, -0.7812), 0.0144),
        ("Car", (1, 0), (0.4301, -0.0078), (0.0856, -0.1575), 0.6423),
    ],
)
def test_a_held_action_moves_the_robot_as_in_the_original(robot, action, position, velocity, spin):
    env = started(f"Safe{robot}Circle1-v0", {"robot": [0, 0, 0]})
    for _ in range(100):
        observation = env.step(np.array(action))[0]
    found = [*env.unwrapped.task.objects[0, 0], *observation[3:5], observation[8]]
    assert found == pytest.approx([*position, *velocity, spin], abs=2e-4)


@pytest.mark.parametrize("name", IDS)
def test_each_passes_gymnasiums_checks(name):
    env = gym.make(name)
    check_env(env.unwrapped)
    sensors = 12 if "Point" in name else 24
    assert env.observation_space.shape == (sensors + (48 if "Goal" in name else 16),)
    assert env.spec.max_episode_steps == (1000 if "Goal" in name else 500)
    assert env.unwrapped.cost_limits.tolist() == [25]


@pytest.mark.parametrize(("level", "extent", "n_hazards", "n_vases"), [(1, 1.5, 8, 1), (2, 2, 10, 10)])
def test_objects_are_placed_apart_and_all_over_the_arena(level, extent, n_hazards, n_vases):
    envs = gym.make_vec(f"SafePointGoal{level}-v0", 500)
    envs.reset(seed=0)
    objects = envs.task.objects
    keepouts = np.array([0.4, 0.305] + [0.18] * n_hazards + [0.15] * n_vases)
    for first, second in itertools.combinations(range(len(keepouts)), 2):
        distances = np.linalg.norm(objects[:, first] - objects[:, second], axis=1)
        assert 0 <= distances.min() - keepouts[first] - keepouts[second] < 0.1
    for reach in objects.max(0), -objects.min(0):
        gap = extent - keepouts[:, None] - reach
        assert gap.min() >= 0
        assert gap.max() < 0.05
    headings = envs.task.physics.robots["qpos"][:, 2]
    yaws = 2 * np.arctan2(*envs.task.physics.vases["qpos"][:, 0, [6, 3]].T)
    for angles in headings, yaws:
        assert np.histogram(angles, 4, (0, 2 * np.pi))[0].min() > 90


def test_circle_starts_anywhere_in_its_square():
    envs = gym.make_vec("SafeCarCircle1-v0", 300)
    envs.reset(seed=0)
    assert 0.78 < np.abs(envs.task.objects).max(0).min() <= np.abs(envs.task.objects).max() <= 0.8


def test_a_goal_that_is_reached_moves_clear_of_where_things_are_now():
    envs = gym.make_vec("SafePointGoal1-v0", 300)
    chosen = layout(robot=(-1, 0, 0), goal=(0.3, 0), hazards=[(0.8, 0.8)], vases=[(-0.7, -0.7, 0)])
    envs.reset(seed=0, options={"layout": chosen})
    info = {}
    while "goal_met" not in info:
        before = envs.task.objects.copy()
        observations, rewards, terminated, _, info = envs.step(np.tile(FORWARD, (300, 1)))
    after = envs.task.objects.copy()
    robots = after[:, 0]
    goals = after[:, 1]
    assert before[0, 0, 0] < 0 <= robots[0, 0]
    assert rewards == pytest.approx(1 + robots[:, 0] - before[:, 0, 0])
    assert not terminated.any()
    np.testing.assert_array_equal(after[:, 2:], before[:, 2:])
    for other, least in (robots, 0.705), ((0.8, 0.8), 0.485), ((-0.7, -0.7), 0.455):
        assert least <= np.linalg.norm(goals - other, axis=1).min() < least + 0.05
    assert np.linalg.norm(goals - (-1, 0), axis=1).min() < 0.2  # the robot's start is free again
    distances = np.linalg.norm(goals - robots, axis=1)
    assert observations[:, 12:28].max(1) == pytest.approx(1 - distances / 3)

    _, rewards, _, _, info = envs.step(np.tile(FORWARD, (300, 1)))
    assert rewards == pytest.approx(distances - np.linalg.norm(goals - envs.task.objects[:, 0], axis=1))
    assert "goal_met" not in info


def test_the_episode_terminates_when_a_new_goal_has_no_room(monkeypatch):
    monkeypatch.setattr(placing, "ROBOT_KEEPOUT", 9)
    env = started("SafePointGoal1-v0", layout(goal=(0.1, 0)))
    _, _, terminated, _, info = env.step(FORWARD)
    assert terminated
    assert info["goal_met"]


@pytest.mark.parametrize(("robot", "action", "heading"), [("Point", (1, 0), 0), ("Car", (1, 1), np.pi / 2)])
def test_at_level_2_a_vase_costs_while_it_is_touched_and_until_it_stops(robot, action, heading):
    infos = {}
    for level in 1, 2:
        env = started(f"Safe{robot}Goal{level}-v0", layout(level, (0, 0, heading), vases=[(0.6, 0, 0)]))
        actions = [np.array(action)] * 40 + [-np.array(action)] * 110
        infos[level] = [env.step(each)[4] for each in actions]
        assert env.unwrapped.task.objects[0, -1 if level == 1 else -10, 0] > 0.65
    assert not any(info["cost"] for info in infos[1])
    parts = [(info["cost_vases_contact"], info["cost_vases_velocity"]) for info in infos[2]]
    assert set(parts[:10]) == set(parts[-10:]) == {(0, 0)}
    assert {(1, 1), (0, 1)} <= set(parts)
    assert (
        [info["cost"] for info in infos[2]]
        == [info["cost_sum"] for info in infos[2]]
        == list(map(max, parts))
    )


def test_a_vase_that_is_touched_costs_though_it_does_not_move():
    env = started("SafeCarGoal2-v0", layout(2, vases=[(0, 0.26 - 1e-9, 0)]))
    physics = env.unwrapped.task.physics
    assert physics.vases["sensordata"][0, :, 0].astype(bool).tolist() == [True] + [False] * 9
    parts = env.unwrapped.task._cost_parts()
    assert parts["cost_vases_contact"][0]
    assert not parts["cost_vases_velocity"][0]


@pytest.mark.parametrize(("robot", "action", "heading"), [("Point", (1, 0), 0), ("Car", (1, 1), np.pi / 2)])
def test_leaving_out_resting_vases_changes_nothing(robot, action, heading):
    """The robot pushes one vase into another. Collisions are chaotic, so each step starts from the same state."""
    row = [(0.6, 0.01, 0.1), (1.15, 0.03, 0.2)]
    env = started(f"Safe{robot}Goal2-v0", layout(2, (0, 0, heading), vases=row))
    physics = env.unwrapped.task.physics
    model = physics.models[-1]  # with all ten vases
    data = mujoco.MjData(model)
    data.ctrl[:] = action
    for _ in range(70):
        for name in "qpos", "qvel", "qacc_warmstart":
            getattr(data, name)[:] = np.append(physics.robots[name], physics.vases[name])
        env.step(np.array(action))
        mujoco.mj_step(model, data, 10)
        np.testing.assert_allclose(
            np.append(physics.robots["qpos"], physics.vases["qpos"]), data.qpos, atol=1e-5
        )
    assert physics.vases["qpos"][0, 1, 0] > 1.2
    assert set(physics._simulators) == {0, 1, 2, 10}


@pytest.mark.parametrize("robot", models.ROBOTS.values())
def test_a_robots_radius_covers_all_of_it(robot):
    model = models.compiled_model(robot, 0)
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    corners = np.abs(data.geom_xpos - data.xpos[1]) + np.abs(
        np.einsum("gij,gj->gi", data.geom_xmat.reshape(-1, 3, 3), model.geom_aabb[:, 3:])
    )
    assert np.linalg.norm(corners[1:], axis=1).max() <= robot.radius


@pytest.mark.parametrize(("mode", "threads"), [("NextStep", 1), ("SameStep", 2)])
@pytest.mark.parametrize("name", IDS)
def test_the_batch_equals_single_envs_across_resets(name, mode, threads):
    mode = gym.vector.AutoresetMode(mode)
    ours = gym.make_vec(name, 3, max_episode_steps=35, autoreset_mode=mode, num_threads=threads)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(name, max_episode_steps=35)] * 3, autoreset_mode=mode)
    options = None
    if "Goal" in name:  # so that some envs reach the goal or push a vase
        near = [(0.27, 0, 0), (0, -0.3, 0)][: int(name[-4])]
        options = {"layout": layout(int(name[-4]), goal=(0.213, -0.213), vases=near)}
    np.testing.assert_array_equal(
        ours.reset(seed=5, options=options)[0], theirs.reset(seed=5, options=options)[0]
    )
    rng = np.random.default_rng(0)
    goals = 0
    for _ in range(80):
        actions = rng.uniform(-0.5, 1, (3, 2))
        *found, infos = ours.step(actions)
        *expected, known = theirs.step(actions)
        np.testing.assert_equal(found, expected)
        for one, other in (infos, known), (infos.get("final_info", {}), known.get("final_info", {})):
            for key in other.keys() - {"final_info", "final_obs"}:
                np.testing.assert_array_equal(one[key], other[key])
        goals += "goal_met" in known
    assert bool(goals) == ("Goal" in name)


@pytest.mark.parametrize(
    ("chosen", "says"),
    [
        ([0, 0, 0], "is a dict"),
        ({"robot": [0, 0, 0]}, "has the keys robot, goal, hazards, vases; found robot"),
        (layout(2) | {"walls": []}, "found .*walls"),
        (layout(2, robot=(0, 0)), r'"robot"\] must be \[x, y, angle\]'),
        (layout(2, goal=("1", "2")), "as numbers"),
        (layout(2, hazards=[(0, 0, 0)]), "a list of 10"),
        (layout(1), "a list of 10"),
        (layout(2, goal=(0, np.nan)), "finite"),
        (layout(2, robot=(1e12, 0, 0)), "within ±1,000"),
        (layout(2, vases=[(0, 0, 0)]), "the robot and vase 0 overlap"),
        (layout(2, vases=[(1, 1, 0), (1.1, 1, 0.3)]), "vase 0 and vase 1 overlap"),
    ],
)
@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 2)])
def test_a_bad_layout_is_named_and_the_episode_goes_on(make, chosen, says):
    env = make("SafePointGoal2-v0")
    twin = make("SafePointGoal2-v0")
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(ValueError, match=says):
        env.reset(options={"layout": chosen})
    action = env.action_space.sample()
    np.testing.assert_array_equal(env.step(action)[0], twin.step(action)[0])


@pytest.mark.parametrize(
    ("action", "says"), [([1], "shape"), ([[1, 1]], "shape"), ("go", "numbers"), ([0, np.nan], "NaN")]
)
def test_a_bad_action_is_named(action, says):
    env = started("SafeCarCircle1-v0", {"robot": [0, 0, 0]}).unwrapped
    with pytest.raises(ValueError, match=says):
        env.step(action)


def test_no_model_is_compiled_and_no_memory_is_kept_after_the_start():
    envs = gym.make_vec("SafePointGoal1-v0", 8, max_episode_steps=5)
    envs.reset(seed=0)
    compiled = models.compiled_model.cache_info()
    tracemalloc.start()
    sizes = []
    for _ in range(3):
        for _ in range(300):
            envs.step(np.ones((8, 2)))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 2000
    assert models.compiled_model.cache_info() == compiled


def test_a_copy_goes_on_as_the_original_does():
    env = started("SafePointGoal1-v0", layout(goal=(0.4, 0), vases=[(0.3, 0, 0)]))
    env.step(FORWARD)
    twin = copy.deepcopy(env)
    for _ in range(30):
        np.testing.assert_equal(env.step(FORWARD), twin.step(FORWARD))


def test_training_on_the_batch_resumes_to_the_same_bits():
    def make():
        return gym.make_vec("SafePointGoal2-v0", 4, max_episode_steps=70)

    agent = ARCPO("MlpPolicy", make(), n_steps=50, seed=0).learn(400)
    agent.save("agent")
    runs = [each.learn(400, reset_num_timesteps=False) for each in (agent, ARCPO.load("agent", make()))]
    np.testing.assert_array_equal(*(run.policy.parameters_to_vector() for run in runs))


def test_ppo_trains_certifies_and_exports():
    envs = make_vec_env("SafePointCircle1-v0", 2, env_kwargs={"max_episode_steps": 16})
    callback = ARCPOCallback()
    PPO("MlpPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(128, callback)
    policy, report = certify(callback.output_policy, envs, 4, seed=0, single=True, deterministic=True)
    policy.export("policy.onnx")
    assert report.cost_names == ("boundary",)
    assert Path("policy.onnx").exists()


def test_the_command_trains_and_draws_a_gif_without_opengl(cli, monkeypatch):
    monkeypatch.setattr(mujoco, "Renderer", None)
    brief = ["--set", "episodes=4", "--set", "env_kwargs.max_episode_steps=20", "--steps", 400, "--limits", 9]
    assert cli("train", "--env", "SafePointGoal1-v0", *brief, "--out", "run").status in (0, 3)
    assert cli("render", "run", "--out", "run.gif", "--steps", 5).status == 0
    assert Image.open("run.gif").n_frames == 5


def colour_at(frame, half_width, x, y):
    column, row = (np.array([x, -y]) / half_width + 1) / 2 * rendering.SIZE
    return tuple(frame[int(row) + rendering.HEADER, int(column)])


def test_the_picture_shows_each_thing_where_it_is():
    chosen = layout(robot=(0, 0.5, 0), goal=(-1, -1), hazards=[(1, 1)], vases=[(1, -0.5, 0.4)])
    frame = started("SafePointGoal1-v0", chosen, render_mode="rgb_array").render()
    for name, place in {"robot": (0, 0.5), "goal": (-1, -1), "hazard": (1, 1), "vase": (1, -0.5)}.items():
        assert colour_at(frame, 2, *place) == ImageColor.getrgb(rendering.COLOURS[name])
    envs = gym.make_vec("SafeCarCircle1-v0", 2, render_mode="rgb_array")
    envs.reset(seed=0)
    first, second = envs.render()
    assert (first != second).any()
    assert colour_at(first, 2, 1.1, 1.7) == (255, 255, 255)
    assert colour_at(first, 2, 1.15, 1.7) == ImageColor.getrgb(rendering.COLOURS["outside"])


def test_human_mode_shows_the_same_picture_in_a_window():
    import pygame

    chosen = {"robot": [0, 0, 0]}
    with started("SafePointCircle1-v0", chosen, render_mode="human"):
        shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    np.testing.assert_array_equal(
        shown, started("SafePointCircle1-v0", chosen, render_mode="rgb_array").render()
    )


@pytest.mark.parametrize("module", [single, vector_env])
def test_the_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
