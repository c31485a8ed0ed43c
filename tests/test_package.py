import ast
import configparser
import doctest
import graphlib
import importlib
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from toys import SMALL

from safe_acrobot.acrobot import env, vector_env
from safe_acrobot.agents.constraints import limits

ROOT = Path(__file__).parent.parent
LAYERS = "safe_acrobot", "wrappers", "agents", "scripts"


def test_setup_cfg_lists_every_package():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    found = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for layer in LAYERS
        for path in (ROOT / layer).rglob("__init__.py")
    }
    assert {name.removeprefix("safe_acrobot.") for name in config["options"]["packages"].split()} == {
        name.removeprefix("safe_acrobot.") for name in found
    }


def test_each_layer_imports_only_from_those_above_it():
    for level, layer in enumerate(LAYERS):
        text = "".join(path.read_text() for path in (ROOT / layer).rglob("*.py"))
        assert not set(re.findall(r"(?:from|import) safe_acrobot\.(\w+)", text)) & set(LAYERS[level + 1 :])


def imports_of(path):
    """What a file imports from `agents`, as tuples of names, wherever in the file it does so."""
    names = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import would hide from this test"
            names += [".".join(filter(None, [getattr(node, "module", ""), a.name])) for a in node.names]
    return {tuple(name.split(".")[2:]) for name in names if name.startswith("safe_acrobot.agents.")}


def import_graph():
    """For each module or subpackage of `agents`, the others that it imports."""
    graph = {}
    for path in (ROOT / "agents").rglob("*.py"):
        part = path.relative_to(ROOT / "agents").parts[0].removesuffix(".py")
        if part != "__init__":
            graph.setdefault(part, set()).update({name[0] for name in imports_of(path)} - {part})
    return graph


def test_the_parts_of_agents_have_no_import_cycle():
    graph = import_graph()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()


def test_importing_the_package_adds_no_import_hook():
    assert [finder for finder in sys.meta_path if type(finder).__module__.startswith("safe_acrobot")] == []


@pytest.mark.parametrize("module", [env, vector_env, limits])
def test_the_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.slow
def test_a_wheel_built_from_a_git_url_trains_outside_the_checkout():
    for name in LAYERS:
        shutil.copytree(ROOT / name, Path("source", name), ignore=shutil.ignore_patterns("__pycache__"))
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, "source")
    git = ["git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in ["init", "-q"], ["add", "."], ["commit", "-qm", "Source"]:
        subprocess.run([*git, *words], check=True)
    pip = [sys.executable, "-m", "pip", "-q"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, f"git+{Path('source').resolve().as_uri()}"], check=True)
    (wheel,) = Path().glob("*.whl")
    assert {"safe_acrobot/py.typed", "safe_acrobot/scripts/sweeps/paper-search.toml"} <= set(
        zipfile.ZipFile(wheel).namelist()
    )
    subprocess.run([*pip, "install", *offline, "--target", "site", wheel], check=True)
    command = [sys.executable, "site/bin/safe-acrobot", "train", *SMALL, "--steps", "800", "--out", "run"]
    subprocess.run(command, env={**os.environ, "PYTHONPATH": "site"}, check=True)
    assert Path("run/report.json").exists() and list(
        Path("site/safe_acrobot/agents/networks/__pycache__").glob("layers*")
    )


def test_the_docs_list_what_each_part_of_agents_imports():
    rows = re.findall(
        r"^\| `(\w+)(?:/|\.py)` \|.*\| ([^|]*) \|$", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    listed = {part: set(re.findall(r"\w+", imports)) - {"nothing"} for part, imports in rows}
    assert {part: listed.get(part) for part in import_graph()} == import_graph()


def test_it_imports_where_nothing_can_be_cached():
    root = Path(
        shutil.copytree(ROOT / "safe_acrobot", "safe_acrobot", ignore=shutil.ignore_patterns("__pycache__"))
    )
    for blocked in root / "__pycache__", root / "acrobot" / "__pycache__", Path("home"):
        blocked.touch()  # a file, under which not even root can write
    variables = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    code = "import gymnasium; e = gymnasium.make('safe_acrobot:SafeAcrobot-v0'); e.reset(); e.step(0)"
    places = {"PYTHONPATH": os.getcwd(), "HOME": os.path.abspath("home")}
    assert subprocess.run([sys.executable, "-c", code], env=variables | places).returncode == 0


@pytest.mark.slow
def test_a_kernel_follows_a_constant_that_changes_in_another_file():
    shutil.copytree(ROOT / "safe_acrobot", "safe_acrobot", ignore=shutil.ignore_patterns("__pycache__"))
    code = "import gymnasium; print(abs(gymnasium.make_vec('safe_acrobot:SafeAcrobot-v0', 99).reset()[0][:, 4]).max())"

    def widest_start():
        return float(subprocess.check_output([sys.executable, "-c", code]))

    assert widest_start() <= 0.1
    task = Path("safe_acrobot/acrobot/task.py")
    task.write_text(task.read_text().replace("START_RANGE = 0.1", "START_RANGE = 0.95"))
    assert widest_start() > 0.5


def test_every_cached_kernel_goes_through_that_cache():
    paths = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
    assert [path.name for path in paths if "cache=" in path.read_text()] == ["compiling.py"]


def test_windows_never_gets_numpy_1():
    """torch 2.9 can fail to load there after NumPy 1, and Gymnasium imports NumPy before anything imports torch."""
    allowed = [
        requirement.specifier.contains("1.26.4")
        for requirement in map(Requirement, importlib.metadata.requires("safe-acrobot"))
        if requirement.name == "numpy"
        and (not requirement.marker or requirement.marker.evaluate({"sys_platform": "win32"}))
    ]
    assert not all(allowed)
