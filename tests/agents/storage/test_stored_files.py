"""The files that `ARCPO.save` and `ARCPOCallback.save` wrote in format 4, with what those objects held; a policy."""

import json
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import PPO
from toys import many

from safe_acrobot.agents import ARCPO, ARCPOCallback, Limit, load_policy

SAVED = Path(__file__).parents[2] / "fixtures" / "format-4-saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::safe_acrobot.agents.LimitWarning")
@pytest.mark.parametrize("kind", ["agent", "callback"])
def test_it_opens_whole_and_trains_on(kind):
    env = many(names=["a", "b"])
    if kind == "agent":
        model = trainer = ARCPO.load(SAVED / "agent", env)
    else:
        model = PPO("MlpPolicy", env, n_steps=20, batch_size=160, policy_kwargs={"net_arch": [4]})
        trainer = ARCPOCallback.load(SAVED / "callback", model)
    expected = EXPECTED[kind]
    policy = trainer.output_policy
    policy.set_random_seed(0)
    assert trainer.cost_limits == {"a": 3, "b": Limit(6, risk=0.2)}
    assert trainer.multipliers.tolist() == expected["multipliers"]
    assert policy.rounds == expected["rounds"]
    assert policy.weights.tolist() == expected["weights"]
    assert "".join(map(str, policy.predict(np.ones((60, 1), "f4"))[0])) == expected["actions"]

    model.learn(800, None if kind == "agent" else trainer, reset_num_timesteps=False)
    assert max(trainer.output_policy.rounds) > max(expected["rounds"])


def test_a_policy_whose_members_hold_tensors_acts_as_when_it_was_saved():
    policy = load_policy(SAVED.parent / "format-5-policy.safetensors")
    observations = np.random.default_rng(0).normal(size=(12, 6)).astype(np.float32)
    assert policy.predict(observations)[0].tolist() == [2, 0, 2, 2, 2, 2, 2, 1, 0, 2, 0, 0]
