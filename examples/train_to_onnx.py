"""From training to an ONNX file that runs without this package. It needs the `onnx` extra."""

import json

import gymnasium as gym
import onnxruntime

from safe_acrobot.agents import ARCPO, certify

envs = gym.make_vec("SafeAcrobot-v0", num_envs=16)
agent = ARCPO("MlpPolicy", envs, cost_limits=[50, 50], seed=0).learn(2_000_000)

# A deterministic network has other costs than the mixture that was trained, so it is the one to test.
policy, report = certify(agent.output_policy, envs, single=True, deterministic=True, seed=0)
policy.export("policy.onnx")

# From here on, only onnxruntime is needed. The report is inside the file.
session = onnxruntime.InferenceSession("policy.onnx")
stored_report = json.loads(session.get_modelmeta().custom_metadata_map["report"])
print(stored_report["summary"])  # deploy the file only if stored_report["feasible"]

env = gym.make("SafeAcrobot-v0")
observation, info = env.reset(seed=0)
episode_return = 0.0
done = False
while not done:
    (actions,) = session.run(["action"], {"observation": observation[None]})
    observation, reward, terminated, truncated, info = env.step(actions[0])
    episode_return += reward
    done = terminated or truncated
print(f"One episode in onnxruntime: return {episode_return:g}")
