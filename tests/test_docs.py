"""Runs the examples in the docs and in examples/ as they stand, but for fewer steps and episodes."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import manual
import pytest
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_acrobot import agents, wrappers
from safe_acrobot.agents import certify, evaluate, exact
from safe_acrobot.agents.settings import ARCPOSettings
from safe_acrobot.agents.training.constrained.agent import ConstrainedAgent
from safe_acrobot.scripts.runs.config import RunConfig

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SOURCE_FOLDERS = "safe_acrobot", "wrappers", "agents", "scripts", "benchmarks", "examples"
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
        shorter = {
            "train": BRIEFLY,
            "sweep": [*BRIEFLY, "--set", "seed=0"],
            "render": ["--steps", 3],
            "evaluate": ["--episodes", 8],
        }
        result = cli(*words, *shorter.get(words[0], []))
        assert result.status in (0, 3) and "runs failed" not in result.out, result.err


def few_episodes(test):
    return lambda policy, env, episodes=4, *rest, **keywords: test(policy, env, 4, *rest, **keywords)


@pytest.fixture
def briefly(monkeypatch):
    """Training takes 1,000 steps, and a test 4 episodes."""

    def few_steps(learn):
        return lambda model, total_timesteps, *rest, **keywords: learn(model, 1000, *rest, **keywords)

    monkeypatch.setattr(OnPolicyAlgorithm, "learn", few_steps(OnPolicyAlgorithm.learn))
    monkeypatch.setattr(ConstrainedAgent, "learn", few_steps(ConstrainedAgent.learn))
    monkeypatch.setattr(agents, "certify", few_episodes(certify))
    monkeypatch.setattr(agents, "evaluate", few_episodes(evaluate))


@pytest.mark.slow
def test_the_readmes_example_is_certified_at_its_full_size():
    report = runpy.run_path(str(ROOT / "examples" / "add_a_limit.py"))["report"]
    assert report.feasible and report.mean_return > 100  # a policy that keeps still earns about 20


@pytest.mark.parametrize(
    ("script", "files"),
    [
        ("add_a_limit", []),
        ("inventory", ["inventory.png", "inventory.safetensors"]),
        ("train_to_onnx", ["policy.onnx"]),
    ],
)
def test_the_scripts_in_examples_print_their_report_and_write_their_files(script, files, briefly, capsys):
    variables = runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    assert str(variables["report"]) in capsys.readouterr().out
    assert sorted(path.name for path in Path().iterdir()) == files


@pytest.mark.filterwarnings("ignore:.* episodes cannot show a risk")
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if EXAMPLE.search(text)])
@pytest.mark.slow
def test_the_examples_run(page, cli, briefly):
    names = {}
    for language, code in EXAMPLE.findall(PAGES[page]):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        else:
            for line in code.splitlines():
                run_line(cli, line)


def test_every_public_name_and_setting_is_in_the_docs():
    referenced = re.findall(r"^::: .*\.(\w+)$", PAGES["api.md"], re.MULTILINE)
    assert {*agents.__all__, *wrappers.__all__, *exact.__all__} <= set(referenced)
    run_settings = RunConfig.model_fields.keys() - ARCPOSettings.model_fields.keys()
    assert [name for name in run_settings if f"`{name}`" not in PAGES["runs.md"]] == []


def test_every_file_that_the_docs_name_exists():
    named = re.findall(r"`([\w/]+\.py)`", "".join(PAGES.values()))
    existing = [
        f"/{path.relative_to(ROOT)}" for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("*.py")
    ]
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in existing)] == []


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "<!-- end" in text])
@pytest.mark.slow
def test_the_results_are_those_of_the_committed_tables(page):
    assert manual.filled(PAGES[page]) == PAGES[page]


def test_the_site_builds_with_no_broken_link_and_with_the_docstrings(tmp_path):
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
    reference = (tmp_path / "site" / "api" / "index.html").read_text("utf-8")
    assert "The proportional gain, as in PID-Lagrangian methods" in reference
    assert "Makes it a chance constraint" in reference
