import csv
import itertools
import os
import signal
import socket
import subprocess
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from distributed import Client, LocalCluster
from toys import launch, wait_for

from safe_acrobot.scripts.comparison import as_csv, interval
from safe_acrobot.scripts.runs.folder import RunFolder
from safe_acrobot.scripts.sweeps.plan import SHIPPED, plan, read_sweep

BASE = """
steps = 60_000
num_envs = 8
n_steps = 100
episodes = 64
hidden = [16]
critic_hidden = [16]
checkpoint_seconds = 0.05
env_kwargs = {max_episode_steps = 50, reward_height = -1.9}
"""
SWEEP = BASE + "seeds = [0, 1]\n[grid]\nlimits = [[-1, 9], [30, 30]]\n"


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    (folder / "sweep.toml").write_text(SWEEP)
    process = launch("sweep", "sweep.toml", "--out", "out", cwd=folder)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    return folder / "out"


@pytest.mark.slow
def test_the_table_ranks_only_settings_that_met_their_limits(alone):
    first, second = csv.DictReader((alone / "results.csv").read_text().splitlines())
    assert (first["rank"], first["setting"], first["certified"]) == ("1", "limits=[30, 30]", "2")
    assert (second["rank"], second["feasible"]) == ("", "False")
    returns = [RunFolder(path).report()["mean_return"] for path in alone.glob("limits=_30*")]
    assert float(first["mean_return"]) == pytest.approx(np.mean(returns))
    assert (alone / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_gives_the_same_result_alone(alone, cli):
    (run,) = alone.glob("limits=_30*seed1")
    report = cli("train", "--config", run / "settings.toml", "--json").json
    assert report["members"] == RunFolder(run).report()["members"]


@pytest.mark.slow
def test_a_killed_sweep_carries_on_to_the_same_table(alone, cli):
    Path("sweep.toml").write_text(SWEEP)
    process = launch("sweep", "sweep.toml", "--out", "out", "--workers", 1)
    wait_for(lambda: len(list(Path("out").glob("*/checkpoint.safetensors"))) == 2)
    process.kill()
    process.communicate()  # returns only when its worker, which shares the pipe, has gone too
    done = {path: path.stat().st_mtime_ns for path in Path("out").glob("*/report.json")}
    assert 0 < len(done) < 4 and cli("sweep", "sweep.toml", "--out", "out", "--workers", 1).status == 0
    assert Path("out/results.csv").read_text() == (alone / "results.csv").read_text()
    assert done == {path: path.stat().st_mtime_ns for path in done}


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_table(alone):
    Path("sweep.toml").write_text(SWEEP)
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        workers = []
        for disk in Path("first").resolve(), Path("second").resolve():
            disk.mkdir()
            options = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
            command = [
                sys.executable,
                "-m",
                "distributed.cli.dask_worker",
                cluster.scheduler_address,
                *options,
            ]
            workers.append(subprocess.Popen(command, cwd=disk, env={**os.environ, "TMPDIR": str(disk)}))
        try:
            client.wait_for_workers(2, timeout=120)
            process = launch("sweep", "sweep.toml", "--out", "out", "--scheduler", cluster.scheduler_address)
            wait_for(lambda: list(Path("first").glob("safe-acrobot-*/checkpoint.safetensors")))
            workers[0].send_signal(signal.SIGKILL)
            errors = process.communicate(timeout=300)[1]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert process.returncode == 0, errors
    assert Path("out/results.csv").read_text() == (alone / "results.csv").read_text()


@pytest.mark.slow
def test_a_sweep_carries_on_past_a_run_that_fails(cli):
    grid = "[grid]\nenv_kwargs.fail_after = [5, 0]\n"
    Path("sweep.toml").write_text(
        'env = "toys:Budget-v0"\nsteps = 500\nepisodes = 16\nlimits = [99, 99]\n' + grid
    )
    result = cli("sweep", "sweep.toml", "--out", "out", "--workers", 1, "--json")
    assert result.status == 3 and [row["finished"] for row in result.json["table"]] == [1, 0]
    assert "finite costs" in "".join(result.json["failures"].values())


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("[grid]\ngama = [0.9]", "did you mean 'gamma'"),
        ("[gird]\ngamma = [0.9]", "did you mean 'grid'"),
        ("[grid]\ngamma = []", "at least one"),
        ("[grid]\ngamma = [0.9, 2]", "gamma"),
        ("seeds = [1, 1]", "twice"),
        ("", "is empty"),
        ("steps = 1\nseeds =\N{NO-BREAK SPACE}[1]", "line 2, column 8), which is a no-break space"),
        ("env = \N{LEFT DOUBLE QUOTATION MARK}A", "a left double quotation mark"),
        ("[grid]\ngamma = [0.9]\n[variants]\nlong = {gamma = 1}", "both the grid and the variant 'long'"),
        ('env = "Nothing-v0"', "Nothing"),
        (
            "[grid]\n"
            + "".join(f"{key} = {list(range(1, 100))}\n" for key in ("steps", "n_steps", "cg_steps")),
            "10,000",
        ),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(refused, text, says):
    Path("sweep.toml").write_text(text, "utf-8")
    assert says in refused("sweep", "sweep.toml", "--out", "out") and not Path("out").exists()


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["paper-figur"], "paper-figure, "),
        (["paper-figure", "--plot", "figure.gif"], ".pdf"),
        (["paper-figure", "--workers", 2, "--scheduler", "tcp://"], "--workers is for this machine"),
    ],
)
def test_a_bad_command_is_refused_before_any_run(refused, words, says):
    assert says in refused("sweep", *words, "--out", "out") and not Path("out").exists()


@pytest.mark.parametrize(
    ("change", "gammas", "heights", "seeds"),
    [
        ({"gamma": 0.5}, {0.5}, {0, 1}, {1, 2}),
        ({"grid": {"gamma": [0.6, 0.7]}}, {0.6, 0.7}, {0, 1}, {1, 2}),
        ({"env_kwargs": {"reward_height": 0}}, {0.8, 0.9}, {0}, {1, 2}),
        ({"seed": 7}, {0.8, 0.9}, {0, 1}, {7}),
    ],
)
def test_a_change_on_the_command_line_wins_over_the_files_lists(change, gammas, heights, seeds):
    Path("a.toml").write_text("seeds = [1, 2]\n[grid]\ngamma = [0.8, 0.9]\nenv_kwargs.reward_height = [0, 1]")
    runs = [run.config for run in plan(read_sweep(Path("a.toml"), change))]
    found = sorted((run.gamma, run.env_kwargs["reward_height"], run.seed) for run in runs)
    assert found == sorted(itertools.product(gammas, heights, seeds))


@pytest.mark.slow
def test_one_command_gives_a_figure_and_keeps_tasks_apart(cli):
    tasks = ["SafeAcrobot-v0", "SafeAcrobotReference-v0"]
    lists = f"out = 'out'\n[grid]\nenv = {tasks}\n[variants]\nours = {{}}\ntheirs = {{dual = 'pdo'}}"
    Path("sweep.toml").write_text(BASE + lists)
    assert cli("sweep", "sweep.toml", "--set", "steps=4000", "--workers", 1, "--plot", "a.svg").status == 0
    texts = Counter(element.text for element in ElementTree.parse("a.svg").iter())
    assert [texts[text] for text in (*tasks, "ours", "theirs", "limit", "return")] == [1, 1, 1, 1, 1, 2]
    table = cli("plot", "out", "--out", "a.png", "--json").json["table"]
    for task in tasks:
        first, second = (row for row in table if row["setting"].endswith(task))
        assert "vs_first" not in first
        assert second["vs_first"] == pytest.approx(second["mean_return"] - first["mean_return"])


def test_a_scheduler_that_does_not_answer_is_refused_before_any_run(refused, monkeypatch):
    monkeypatch.setattr("safe_acrobot.scripts.sweeps.runner.CONNECT_SECONDS", 1)
    Path("sweep.toml").write_text(SWEEP)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert "no Dask scheduler" in refused("sweep", "sweep.toml", "--out", "out", "--scheduler", address)
    assert not Path("out").exists()


def test_the_shipped_sweeps_are_valid_and_the_search_is_the_papers_grid(cli):
    assert all(plan(read_sweep(path)) for path in SHIPPED.glob("*.toml"))
    runs = cli("sweep", "paper-search", "--dry-run", "--json").json["runs"]
    assert (len(runs), len({run["setting"] for run in runs})) == (486, 162) and not list(Path().iterdir())


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
@pytest.mark.slow
def test_sweeps_and_loose_runs_are_drawn_and_compared(alone, cli, suffix, magic):
    tables = [
        cli("plot", *paths, "--out", f"a.{suffix}", "--json").json["table"]
        for paths in ([alone], alone.glob("*seed*"))
    ]
    assert Path(f"a.{suffix}").read_bytes().startswith(magic)
    for first, second in tables:
        assert second["vs_first"] == pytest.approx(second["mean_return"] - first["mean_return"])
        assert second["vs_first_low"] < second["vs_first"] < second["vs_first_high"] and first["seeds"] == 2


def test_a_bootstrap_interval_is_about_two_standard_errors():
    a, b = np.random.default_rng(0).normal(0, 1, (2, 200))
    mean, low, high = interval(a, b)
    assert [mean - low, high - mean] == pytest.approx(
        [1.96 * np.sqrt((a.var() + b.var()) / 200)] * 2, rel=0.05
    )


def test_a_label_is_never_a_formula():
    assert as_csv([{"setting": "=cmd()", "return": -1.0}]) == "setting,return\n'=cmd(),-1\n"
