"""Runs the manual's examples as they stand, but for fewer steps and episodes."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import manual
import pytest
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_acrobot import agents, wrappers
from safe_acrobot.agents import certify, evaluate, exact
from safe_acrobot.scripts.runs.config import RunConfig

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLE = re.compile(r"```(python|sh|toml)\n(.*?)```", re.DOTALL)
BRIEFLY = ["--set", "steps=2100", "--set", "episodes=8", "--set", "num_envs=4", "--set", "n_steps=64"]
BRIEFLY += ["--set", "round_episodes=4"]


def run_line(cli, line):
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        subprocess.run(["make", "--dry-run", "-C", ROOT, *words], check=True, capture_output=True)
    elif program == "tensorboard":
        assert "arcpo/settings" in subprocess.check_output(
            [sys.executable, "-m", "tensorboard.main", "--inspect", *words], text=True
        )
    else:
        assert program == "safe-acrobot"
        briefly = {
            "train": BRIEFLY,
            "sweep": [*BRIEFLY, "--set", "seed=0"],
            "render": ["--steps", 3],
            "evaluate": ["--episodes", 8],
        }
        result = cli(*words, *briefly.get(words[0], []))
        assert result.status in (0, 3) and "runs failed" not in result.out, result.err


def few_episodes(test):
    return lambda policy, env, episodes=4, *rest, **keywords: test(policy, env, 4, *rest, **keywords)


@pytest.mark.filterwarnings("ignore:.* episodes cannot show a risk")
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if EXAMPLE.search(text)])
def test_the_examples_run(page, cli, monkeypatch):
    def cap(owner, name, most, position):
        original = getattr(owner, name)

        def capped(*arguments, **keywords):
            arguments = [min(most, value) if at == position else value for at, value in enumerate(arguments)]
            keywords |= {key: most for key in keywords if key == "total_timesteps"}
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, capped)

    cap(OnPolicyAlgorithm, "learn", 1000, 1), cap(agents.ARCPO, "learn", 1000, 1)
    monkeypatch.setattr(agents, "certify", few_episodes(certify))
    monkeypatch.setattr(agents, "evaluate", few_episodes(evaluate))
    names = {}
    for language, code in EXAMPLE.findall(PAGES[page]):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        else:
            for line in code.splitlines():
                run_line(cli, line)


def test_every_public_name_and_setting_is_in_the_manual():
    names = [*agents.__all__, *wrappers.__all__, *exact.__all__, *RunConfig.model_fields]
    assert [name for name in names if not re.search(f"`{name}[`(]", PAGES["api.md"] + PAGES["runs.md"])] == []


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "<!-- table" in text])
def test_the_results_are_those_of_the_committed_tables(page):
    assert manual.filled(PAGES[page]) == PAGES[page]


def test_no_page_is_long():
    assert [name for name, text in PAGES.items() if text.count("\n") > 215] == []


def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run(
        [
            sys.executable,
            "-m",
            "mkdocs",
            "build",
            "--strict",
            "-q",
            "-f",
            ROOT / "mkdocs.yml",
            "-d",
            tmp_path / "site",
        ],
        check=True,
    )
    assert (tmp_path / "site" / "guide" / "index.html").exists()
