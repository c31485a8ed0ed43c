"""Every step's cost is counted once, as it was when the step ended."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecNormalize
from toys import Always, Budget, Scripted, many

from safe_acrobot.agents import ARCPO, ARCPOCallback, Limit, evaluate
from safe_acrobot.wrappers import (
    AddCost,
    CostError,
    LagrangianReward,
    VecEnvAdapter,
    VecLagrangianReward,
    VectorAddCost,
    VectorLagrangianReward,
)
from safe_acrobot.wrappers.workers import in_each_env


def rising(length=12):
    """Its steps cost 0, 1, 2 and so on."""
    return Scripted(lambda env, _: float(env.time), length)


def skipping(env, skip=4):
    return gym.wrappers.MaxAndSkipObservation(env, skip)


def measured(env, limit=99, **arguments):
    return evaluate(Always(0), env, 4, [limit], seed=0, **arguments)


class Twice(gym.Wrapper):
    def __init__(self, env, merge):
        super().__init__(env)
        self.merge = merge

    def step(self, action):
        first = self.env.step(action)
        second = self.env.step(action)
        return *second[:4], self.merge(first[4], second[4])


class Scaled(gym.Wrapper):
    def step(self, action):
        *result, info = self.env.step(action)
        return *result, {"cost": 10 * info["cost"]}


class WarmUp(gym.Wrapper):
    def reset(self, **arguments):
        self.env.reset(**arguments)
        return [self.env.step(0) for _ in range(3)][-1][0], {}


@pytest.mark.parametrize(("of", "truth"), [("sum", 45), ("mean", 4.5), ("max", 9), ("min", 0), ("last", 9)])
def test_each_statistic_is_over_the_sources_steps_even_if_the_last_skip_is_short(of, truth):
    assert measured(skipping(rising(10)), Limit(99, of=of)).mean_costs[0] == pytest.approx(truth)


@pytest.mark.parametrize(
    ("env", "truth"),
    [
        (skipping(skipping(rising(), 2), 3), 66),
        (skipping(Scaled(rising())), 660),
        (Twice(rising(), lambda first, second: {}), 66),
        (Twice(rising(), lambda first, second: {"cost": max(first["cost"], second["cost"])}), 66),
        (Scaled(Twice(rising(), lambda first, second: {"cost": first["cost"] + second["cost"]})), 660),
        (AddCost(skipping(rising()), lambda *_: 1.0), 3),
        (WarmUp(rising()), 66),
        (AddCost(WarmUp(rising()), lambda *_: 1.0), 9),
    ],
)
def test_wrappers_lose_no_cost_and_count_none_twice(env, truth):
    assert measured(env).mean_costs[0] == truth


def test_the_steps_of_a_wrapper_that_sums_are_its_own():
    env = Twice(Scripted(), lambda first, second: {"cost": first["cost"] + second["cost"]})
    assert measured(env, Limit(9, of="max")).mean_costs[0] == 2


@pytest.mark.parametrize("inner", [skipping, WarmUp])
def test_a_cost_that_is_changed_outside_unseen_steps_is_refused(inner):
    with pytest.raises(CostError, match=r"Scaled.*AddCost"):
        measured(Scaled(inner(rising())))


def test_named_costs_and_several_keys_are_all_counted():
    def named(before, *_):
        return {"b": 1.0, "a": before[0]}

    class WithHeat(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step(action)
            return *result, {**info, "heat": 2.0}

    env = WithHeat(skipping(AddCost(rising(), named)))
    report = evaluate(Always(0), env, 2, {"a": 99, "heat": 99, "b": 99}, cost_key=["cost", "heat"])
    assert {name: part.estimate for name, part in report.limits.items()} == {"a": 66, "b": 12, "heat": 6}


class Vec(VecEnvWrapper):
    def __init__(self, venv, step):
        super().__init__(venv)
        self.change = step

    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        return self.change(lambda: self.venv.step(self.actions))


def two_steps(summed):
    def step(inner):
        first = inner()
        second = inner()
        for earlier, info in zip(first[3], second[3], strict=True):
            info["cost"] += summed * earlier["cost"]
        return second

    return step


def with_infos(change):
    def step(inner):
        *result, infos = inner()
        return *result, [change(info) for info in infos]

    return step


def test_a_vector_wrapper_that_skips_must_sum():
    assert measured(Vec(many(rising, 2), two_steps(summed=True))).mean_costs[0] == 66
    with pytest.raises(CostError, match=r"\(Vec\) takes 2 steps"):
        measured(Vec(many(rising, 2), two_steps(summed=False)))


@pytest.mark.parametrize(
    "change", [lambda info: {"cost": info["cost"]}, lambda info: {**info, "cost": 2 * info["cost"]}]
)
def test_a_vector_wrapper_cannot_hide_skipped_frames(change):
    with pytest.raises(CostError, match="a vector wrapper"):
        measured(Vec(many(lambda: skipping(rising()), 2), with_infos(change)))


def test_the_return_is_the_monitors_beneath_a_vector_wrapper():
    def halved(inner):
        observations, rewards, *rest = inner()
        return observations, rewards / 2, *rest

    assert measured(Vec(many(lambda: Monitor(rising()), 2), halved)).mean_return == 12
    assert measured(Vec(many(rising, 2), halved)).mean_return == 6


def test_a_cost_for_the_batch_replaces_the_skipped_ones():
    envs = VectorAddCost(SyncVectorEnv([lambda: skipping(rising())] * 2), lambda *_: np.ones(2))
    assert measured(envs).mean_costs[0] == 3


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: DummyVecEnv([lambda: copy.deepcopy(LagrangianReward(make(), [1]))]),
        lambda make: VecLagrangianReward(SubprocVecEnv([make], "fork"), [1]),
        lambda make: VecEnvAdapter(VectorLagrangianReward(SyncVectorEnv([make]), [1])),
    ],
)
def test_a_lagrangian_wrapper_charges_for_skipped_frames(wrap):
    env = wrap(lambda: skipping(rising()))
    env.reset()
    assert env.step(np.zeros(1, int))[1] == 4 - 6
    assert (measured(env).mean_return, measured(env).mean_costs[0]) == (12, 66)
    env.close()


def test_training_and_tests_leave_the_env_as_it_was():
    env = Monitor(skipping(rising()))
    layers = env, env.env, env.unwrapped
    normalizer = VecNormalize(DummyVecEnv([lambda: env]))
    ARCPO("MlpPolicy", normalizer, [99], n_steps=8).learn(8)
    PPO("MlpPolicy", normalizer, n_steps=8, batch_size=8).learn(8, ARCPOCallback([99]))
    measured(normalizer)
    for layer in (*layers, normalizer, normalizer.venv):
        assert not vars(layer).keys() & {"step", "step_wait", "reset", "safe_acrobot_meter"}


def test_a_wrapper_can_copy_the_env_to_look_ahead():
    class Shield(gym.Wrapper):
        def step(self, action):
            pickle.loads(pickle.dumps(self.env)).step(action)
            return self.env.step(action)

    env = Monitor(Shield(Budget(form=tuple)), "log")
    assert evaluate(Always(1), env, 2).mean_costs.tolist() == [10, 0]


def test_a_batch_that_writes_over_its_arrays_in_a_reset_loses_no_cost():
    class Reusing(gym.vector.VectorWrapper):
        cost = np.zeros(2)

        def reset(self, **arguments):
            self.cost[:] = 0
            return self.env.reset(**arguments)

        def step(self, actions):
            *result, infos = self.env.step(actions)
            self.cost[:] = infos["cost"]
            return *result, {"cost": self.cost}

    assert measured(Reusing(SyncVectorEnv([rising] * 2))).mean_costs[0] == 66


def test_a_formula_for_the_batch_gets_the_actions_as_they_were_chosen():
    class Halving(gym.vector.VectorWrapper):
        def step(self, actions):
            actions //= 2
            return self.env.step(actions)

    envs = VectorAddCost(Halving(SyncVectorEnv([rising] * 2)), lambda _, actions, *rest: actions)
    assert evaluate(Always(1), envs, 2, [99]).mean_costs[0] == 12


def test_a_new_cost_does_not_take_the_old_ones_name_or_limit():
    env = AddCost(Budget(names=["a", "b"]), lambda *_: [0, 0])
    with pytest.raises(CostError, match="no cost_limits"):
        evaluate(Always(1), env, 2)
    assert evaluate(Always(1), env, 2, [1, 1]).cost_names == ("cost_0", "cost_1")


def test_a_part_of_a_cost_has_its_own_name_and_keeps_its_own_limit():
    class WithPart(Scripted):
        cost_names = ("whole",)
        cost_limits = (25,)

        def step(self, action):
            return *super().step(action)[:4], {"cost": 2.0, "part": 1.0}

    agent = ARCPO("MlpPolicy", WithPart(), [5], cost_key="part", n_steps=20).learn(20)
    assert evaluate(agent.output_policy, WithPart(), 2).limits["part"].target == 5


@pytest.mark.parametrize("names", [["a", "b"], None])
def test_multipliers_that_are_read_and_set_before_a_step_stay_with_their_costs(names):
    env = LagrangianReward(
        Budget(names=names, form=lambda costs: dict(zip("ab", costs, strict=True))), {"b": 5, "a": 0}
    )
    env.reset()
    env.set_multipliers(env.multipliers)
    assert env.step(1)[1] == 1
    assert env.multipliers.tolist() == [0, 5]


class Counting(gym.Wrapper):
    resets = 0

    def reset(self, **arguments):
        self.resets += 1
        return self.env.reset(**arguments)[0], {"resets": self.resets}


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_the_adapter_has_the_infos_of_automatic_resets(mode):
    envs = SyncVectorEnv([lambda: Counting(rising(2)), lambda: Counting(rising(3))], autoreset_mode=mode)
    adapter = VecEnvAdapter(envs)
    adapter.reset()
    for _ in range(6):
        adapter.step(np.zeros(2, int))
    assert [info["resets"] for info in adapter.reset_infos] == [4, 3]


def test_infos_as_a_list_work_outermost_and_are_refused_by_name_elsewhere():
    envs = gym.wrappers.vector.DictInfoToList(SyncVectorEnv([rising] * 2))
    assert measured(envs).mean_costs[0] == 66
    with pytest.raises(TypeError, match="DictInfoToList"):
        VectorLagrangianReward(envs)


def layer_names(env, suffix):
    return type(env).__name__ + suffix


@pytest.mark.parametrize(
    "batch", [lambda m: SubprocVecEnv(m, "fork"), lambda m: AsyncVectorEnv(m, context="fork")]
)
def test_a_function_reaches_the_outermost_env_of_each_worker(batch):
    envs = batch([lambda: Counting(rising())] * 2)
    assert in_each_env(envs, layer_names, ["0", "1"]) == ["Counting0", "Counting1"]
    with pytest.raises(ValueError, match="TypeError"):
        in_each_env(envs, layer_names, [0, 1])
    envs.close()
