import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["MPLBACKEND"] = "agg"

import json  # noqa: E402
from types import SimpleNamespace  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from safe_acrobot.scripts.cli import main  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(
        "PYTHONPATH", os.path.dirname(__file__), os.pathsep
    )  # for `toys:` envs in other processes


@pytest.fixture
def cli(capsys):
    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(
            status=status, out=out, err=err, json=json.loads(out) if out[:1] == "{" else None
        )

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must fail with one line and status 2, and returns the line."""

    def run(*words):
        result = cli(*words)
        assert (result.status, result.out, result.err.count("\n")) == (2, "", 1), result
        return result.err

    return run


@pytest.fixture(autouse=True)
def with_brief_distillation(request, monkeypatch):
    if "whole_distillation" not in request.keywords:
        monkeypatch.setattr("safe_acrobot.agents.policy.export.distillation.STEPS", 20)
