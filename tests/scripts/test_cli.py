import json
import subprocess
import sys
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import SMALL

from safe_acrobot.agents import load_policy
from safe_acrobot.scripts.runs.config import read_toml, resolve
from safe_acrobot.scripts.runs.folder import FILES, RunFolder, locked

TRAIN = ["train", *SMALL, "--steps", 8000, "--json"]
TOY = ["train", "--env", "toys:Budget-v0", "--steps", 600, "--set", "episodes=16", "--json"]


def test_a_run_from_training_to_its_gif(cli):
    result = cli(*TRAIN, "--limits", 20, 20, "--out", "run")
    report = result.json
    assert (result.status, report["feasible"], report["steps"], report["cost_limits"]) == (
        0,
        True,
        8000,
        [20, 20],
    )
    assert "The limits are met" in result.err and "safe-acrobot render run" in result.err
    assert {file.name for file in Path("run").iterdir()} - {".lock"} == set(FILES)

    events = EventAccumulator("run").Reload()
    tags = {
        f"{group}/{name}"
        for group in ("cost", "limit", "multiplier")
        for name in ("first_link", "second_link")
    }
    tags |= {"arcpo/return", "arcpo/violation", "arcpo/entropy", "arcpo/temperature", "train/kl", "time/fps"}
    assert tags <= set(events.Tags()["scalars"])
    assert {"custom_scalars__config__", "run/settings/text_summary"} <= set(events.Tags()["tensors"])
    logged = [event.value for event in events.Scalars("cost/first_link")]
    assert logged == pytest.approx(RunFolder(Path("run")).progress()["cost/first_link"]) and len(logged) == 10
    manual = (Path(__file__).parents[2] / "docs" / "runs.md").read_text()
    assert [tag for tag in events.Tags()["scalars"] if tag not in manual and "_link" not in tag] == []

    again = cli("evaluate", "run", "--episodes", 500, "--seed", 1, "--json").json
    assert again["episodes"] == 500 and again["mean_costs"] == pytest.approx(report["mean_costs"], abs=2)
    assert cli("render", "run", "--out", "a.gif", "--steps", 5).status == 0
    assert Image.open("a.gif").n_frames == 5
    assert cli("resume", "run", "--json").json == report


def test_each_run_gets_a_folder_and_its_settings_repeat_it(cli):
    first = cli(*TRAIN, "--limits", 2, 2).json
    second = cli("train", "--config", Path(first["run"], "settings.toml"), "--json").json
    assert len(list(Path("runs").iterdir())) == 2 and first["mean_costs"] == second["mean_costs"] != [0, 0]


def test_missed_limits_give_status_three_and_say_by_how_much(cli):
    result = cli(*TOY, "--limits", -1, "inf")
    assert (result.status, result.json["feasible"], result.json["cost_limits"]) == (3, False, [-1, None])
    assert "NOT met: cost_0 is over its limit by" in result.err


@pytest.mark.parametrize("algo", ["ppo", "a2c", "trpo", "sac", "td3", "ddpg", "dqn"])
@pytest.mark.slow
def test_every_algorithm_trains_and_carries_on_from_its_checkpoint(cli, algo):
    env = "toys:Budget-v0" if algo == "dqn" else "toys:Dial-v0"
    setting = {"ppo": "n_steps=64", "trpo": "n_steps=128", "a2c": "gamma=0.9"}.get(
        algo, "algo_kwargs.train_freq=8"
    )
    cli(
        *TOY,
        "--env",
        env,
        "--algo",
        algo,
        "--steps",
        256,
        "--set",
        setting,
        "--set",
        "hidden=[8]",
        "--set",
        "vec_normalize=true",
        "--out",
        "run",
    )
    before = RunFolder(Path("run")).progress()["steps"].tolist()
    Path("run/report.json").unlink()
    Path("run/settings.toml").write_text(
        Path("run/settings.toml").read_text().replace("\nsteps = 256", "\nsteps = 512")
    )
    assert 512 <= cli("resume", "run", "--env", env, "--json").json["steps"] < 520
    after = RunFolder(Path("run")).progress()["steps"]
    assert (
        after[: len(before)].tolist() == before
        and len(after) > len(before) > 0
        and (np.diff(after) > 0).all()
    )


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["--env", "Nothing-v0"], "Nothing"),
        (["--env", "no_such_module:Env-v0"], "no_such_module"),
        (["--env", "CartPole-v1", "--limits", 1], 'expected a cost in info["cost"]'),
        (["--limits", 1, 2, 3], "3 values"),
        (["--limits", "nan", 2], "limits"),
        (["--set", "gama=0.9"], "did you mean 'gamma'"),
        (["--set", "gamma=2"], "gamma"),
        (["--set", "env_kwargs.height=2"], "height"),
        (["--set", "num_envs=1000000000"], "65536"),
        (["--set", "oops"], "NAME=VALUE"),
        (["--algo", "sac"], "sac cannot train"),
        (["--algo", "ppo", "--set", "max_kl=0.1"], "algo_kwargs"),
        (["--algo", "ppo", "--set", "algo_kwargs.n_epoch=1"], "did you mean 'n_epochs'"),
        (["--config", "missing.toml"], "missing.toml"),
        (["--stpes", 5], "did you mean --steps"),
        (["--seed", -1], "--seed"),
    ],
)
def test_a_mistake_gets_one_line_and_no_folder(refused, words, says):
    assert says in refused("train", *words)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_reads_the_same_however_it_was_saved(encoding, newline):
    text = 'seed = 3  # é\n[limits]\n"café" = 1\n'
    Path("a.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_toml(Path("a.toml")) == tomllib.loads(text)


@pytest.mark.parametrize("encoding", ["cp1252", "gbk"])
def test_a_legacy_encoding_passes_in_a_comment_and_is_not_guessed_in_a_name(refused, encoding):
    Path("a.toml").write_bytes("seed = 3  # café".encode(encoding))
    assert read_toml(Path("a.toml")) == {"seed": 3}
    Path("a.toml").write_bytes('cost_key = "café"'.encode(encoding))
    assert "save it as UTF-8" in refused("train", "--config", "a.toml")


def test_a_huge_config_is_refused(refused):
    with open("huge.toml", "wb") as file:
        file.truncate(10**9)
    assert "1,000,000 bytes" in refused("train", "--config", "huge.toml")


def test_the_paper_preset_is_the_published_experiment():
    c = resolve({"preset": "paper"})
    assert (c.steps, c.num_envs * c.n_steps, c.hidden, c.activation, c.gamma) == (
        500_000,
        5000,
        [128, 128],
        "relu",
        0.98,
    )
    assert (c.max_kl, c.kl_decay, c.temperature, c.regularization, c.lead, c.multiplier_bound) == (
        0.01,
        1,
        0,
        0,
        0,
        np.inf,
    )


def test_nothing_is_overwritten(cli, refused):
    cli(*TOY, "--out", "run")
    before = Path("run/report.json").read_bytes()
    assert "already holds a run" in refused(*TOY, "--out", "run")
    assert "not an empty folder" in refused(*TOY, "--out", ".")
    with locked(Path("run")):
        assert "another process" in refused("resume", "run", "--env", "toys:Budget-v0")
    assert Path("run/report.json").read_bytes() == before


def test_a_strangers_folder_imports_nothing_and_writes_nowhere_else(cli, refused):
    cli(*TRAIN, "--out", "run")
    settings = Path("run/settings.toml").read_text()
    Path("stranger.py").write_text("open('ran', 'w')")
    Path("run/settings.toml").write_text(settings.replace('"SafeAcrobot-v0"', '"stranger:Env-v0"'))
    for command in ["resume"], ["evaluate"], ["render", "--out", "a.gif"]:
        assert "--env stranger:Env-v0" in refused(*command, "run")
    assert not Path("ran").exists()

    Path("run/settings.toml").write_text(settings)
    Path("run/report.json").unlink(), Path("run/progress.csv").unlink()
    Path("run/progress.csv").symlink_to("../stranger.py")
    assert cli("resume", "run").status == 2 and Path("stranger.py").read_text() == "open('ran', 'w')"


def test_names_stay_text(cli):
    names = ['=cmd(), <b>"', r"a/b $\nonsense$"]
    assert (
        cli(*TOY, "--set", f"env_kwargs.names={json.dumps(names)}", "--out", "run").json["cost_names"]
        == names
    )
    assert {f"cost/{name}" for name in names} <= RunFolder(Path("run")).progress().keys()
    assert {f"cost/{name}" for name in names} <= set(EventAccumulator("run").Reload().Tags()["scalars"])
    assert cli("plot", "run", "--out", "a.svg").status == 0
    assert r"a/b $\nonsense$" in Path("a.svg").read_text() and "&lt;b&gt;" in Path("a.svg").read_text()


def test_a_run_caps_its_threads(cli):
    torch.set_num_threads(2)
    cli(*TOY)
    assert torch.get_num_threads() == 1


def test_help_does_not_load_torch():
    code = "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules))\n"
    code += "from safe_acrobot.scripts.cli import main; main(['train', '--help'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("False\n")


@pytest.mark.slow
def test_a_trained_policy_scores_the_same_on_gymnasiums_own_acrobot(cli):
    report = cli(
        "train",
        "--steps",
        400_000,
        "--set",
        "num_envs=16",
        "--set",
        "n_steps=250",
        "--set",
        "episodes=1000",
        "--out",
        "run",
        "--json",
    ).json
    policy = load_policy("run")
    peers = gym.make_vec("Acrobot-v1", 60, vectorization_mode="sync")
    policy.set_random_seed(0)
    observations = peers.reset(seed=0)[0]
    state = None
    totals = np.zeros((60, 3))
    for _ in range(500):
        actions, state = policy.predict(observations, state)
        totals[:, 1:] += (actions == 2)[:, None] & (observations[:, 4:] > 0)
        observations = np.array(
            [env.unwrapped.step(action)[0] for env, action in zip(peers.envs, actions, strict=True)]
        )
        cos1, sin1, cos2, sin2 = observations.T[:4]
        totals[:, 0] += -cos1 - (cos1 * cos2 - sin1 * sin2) > 0.5
    assert report["mean_return"] > 60
    assert (
        abs(totals.mean(0) - [report["mean_return"], *report["mean_costs"]])
        <= 4 * totals.std(0) / 60**0.5 + 0.2
    ).all()


@pytest.mark.parametrize("algo", ["arcpo", "a2c"])
def test_a_limit_range_in_the_settings_is_swept(cli, refused, algo):
    settings = "episodes=8", "num_envs=4", "n_steps=20", "round_episodes=4", "env_kwargs.max_episode_steps=20"
    flags = [f"--set={each}" for each in (*settings, "limit_range={first_link=[2, 8]}")]
    cli("train", "--algo", algo, "--steps", 4000, *flags, "--out", "run")
    limits = RunFolder(Path("run")).progress()["limit/first_link"]
    assert limits[0] > 8 and limits[-1] == pytest.approx(2)
    assert "two ends" in refused("train", "--set", "limit_range={first_link=[2]}")
