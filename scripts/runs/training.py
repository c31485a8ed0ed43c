"""One run, from its settings or its last checkpoint to its report."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from safe_acrobot.agents import LimitWarning, OutputPolicy, certify, load_policy
from safe_acrobot.agents.constraints.ceilings import MaxCost
from safe_acrobot.agents.storage import (
    POLICY_FILE,
    StorageError,
    load_state,
    plain,
    reading,
    save_state,
    seconds_until_next_save,
)
from safe_acrobot.agents.testing.display import Display
from safe_acrobot.agents.training.constrained import charts
from safe_acrobot.agents.training.controller.alerts import TrainingWarning
from safe_acrobot.scripts.runs import folder as files
from safe_acrobot.scripts.runs.config import RunConfig
from safe_acrobot.scripts.runs.envs import make_for_evaluation
from safe_acrobot.scripts.runs.folder import RunFolder
from safe_acrobot.scripts.runs.logs import Logs
from safe_acrobot.scripts.runs.model import RunModel
from safe_acrobot.wrappers.layout import CostError

SUMMARY_TAGS = "return", "episode_length", "violation", "entropy", "temperature"


def round_lines(latest: Mapping[str, float], names: tuple[str, ...]) -> list[str]:
    return [f"return {latest['arcpo/return']:.4g}"] + [
        f"{name} {latest[f'cost/{name}']:.4g} of {latest.get(f'limit/{name}', float('inf')):.14g}, "
        f"multiplier {latest[f'multiplier/{name}']:.3g}"
        for name in names
    ]


class Stopped(KeyboardInterrupt):
    """A signal ended the run; the arguments are its number and what to tell the user."""


class Recorder(BaseCallback):
    """Between rollouts: logs each round, saves checkpoints, and stops if a signal asked for it."""

    every_step = False

    def __init__(
        self, run: RunFolder, run_model: RunModel, logs: Logs, display: Display, seconds: float
    ) -> None:
        super().__init__()
        self.run = run
        self.run_model = run_model
        self.logs = logs
        self.display = display
        self._began = time.monotonic() - seconds
        self._signal = 0
        self._logged = run_model.constrained.latest
        self._next_save = time.monotonic() + run.config.checkpoint_seconds

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(number: int, _: Any) -> None:
            if self._signal:  # asked twice: do not wait for the rollout
                raise self._stopped()
            self._signal = number

        numbers = (
            (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        )
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _stopped(self) -> Stopped:
        return Stopped(self._signal, f"Stopped. To carry on: safe-acrobot resume {self.run.path}")

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        self._log_round()
        self._check_max_cost()
        if self._signal or time.monotonic() >= self._next_save:
            self.save()

    def _on_training_end(self) -> None:
        self._log_round()

    def _check_max_cost(self) -> None:
        """`certify` would refuse a max_cost that an episode of training has passed, so stop as soon as one has."""
        max_cost = self.run.config.max_cost
        if max_cost is not None and (controller := self.run_model.constrained.controller) is not None:
            try:
                MaxCost(max_cost, controller.layout, controller.limits).check_record(
                    controller.worst_statistics
                )
            except CostError as error:
                self.save()
                raise CostError(
                    f"{error}. Training is saved: change max_cost in {self.run.path / files.SETTINGS}, and resume"
                ) from None

    def _log_round(self) -> None:
        model = self.run_model.model
        latest = self.run_model.constrained.latest
        controller = self.run_model.constrained.controller
        if latest is self._logged or controller is None:
            return
        self._logged = latest
        recorded = self.logger.name_to_value
        row = {"steps": model.num_timesteps, "seconds": round(self.seconds, 2)}
        row |= {tag: latest.get(f"arcpo/{tag}", "") for tag in SUMMARY_TAGS}
        row["kl"] = next(
            (float(recorded[tag]) for tag in recorded if "kl" in tag and tag.startswith("train/")), ""
        )
        self.logs.add_row(row | {tag: value for tag, value in latest.items() if not tag.startswith("arcpo/")})
        model.dump_logs()
        self.display.update(model.num_timesteps, round_lines(latest, controller.names))

    def save(self) -> None:
        began = time.monotonic()
        state = {"trainee": self.run_model.state_dict(), "logs": self.logs.lengths(), "seconds": self.seconds}
        save_state(self.run.path / files.CHECKPOINT, "checkpoint", state)
        self._next_save = time.monotonic()
        if interval := self.run.config.checkpoint_seconds:
            self._next_save += seconds_until_next_save(interval, time.monotonic() - began)
        if self._signal:
            raise self._stopped()


def start(config: RunConfig, path: Path | None, quiet: bool = False) -> dict[str, Any]:
    """Train in a new folder, and return the report."""
    run_model = RunModel(config)
    path = path or files.fresh_path(config)
    path.mkdir(parents=True, exist_ok=True)
    with files.locked(path):
        files.check_unused(path)
        return _finish(RunFolder.create(path, config), run_model, quiet)


def resume(run: RunFolder, quiet: bool = False) -> dict[str, Any]:
    """A finished run that has lost its policy gets it back from the checkpoint, by the same seeded test."""
    with files.locked(run.path):
        if run.finished:
            run.check_terms()
            try:
                load_policy(run.path)
                return {**run.report(), "run": str(run.path)}
            except StorageError as error:
                if not (run.path / files.CHECKPOINT).exists():
                    raise StorageError(
                        f"{run.path} has neither a whole {POLICY_FILE} nor a checkpoint to make it from: "
                        f"safe-acrobot train --config {run.path / files.SETTINGS}"
                    ) from error
        return _finish(run, RunModel(run.config), quiet)


def _restore(run: RunFolder, run_model: RunModel) -> tuple[list[int], float]:
    """From the checkpoint, if there is one. Returns the lengths of the logs and the seconds of training."""
    if not (checkpoint := run.path / files.CHECKPOINT).exists():
        return [0], 0.0
    saved = load_state(checkpoint, "checkpoint")
    with reading(checkpoint):
        run_model.load_state_dict(saved["trainee"])
        return saved["logs"], saved["seconds"]


def every_member(run: RunFolder) -> OutputPolicy:
    """A finished run's output policy before `certify` dropped members; with no checkpoint, those that it kept."""
    if not (run.path / files.CHECKPOINT).exists():
        torch.set_num_threads(run.config.threads)
        return load_policy(run.path)
    run_model = RunModel(run.config)
    with contextlib.closing(run_model.model.env):
        _restore(run, run_model)
        return run_model.constrained.output_policy


def _finish(run: RunFolder, run_model: RunModel, quiet: bool) -> dict[str, Any]:
    config = run.config
    with contextlib.closing(run_model.model.env):
        files.prepare_for_writing(run.path)
        lengths, seconds = _restore(run, run_model)
        display = Display("training", config.steps, run_model.model.num_timesteps, quiet)
        display.say(f"Training {config.algo} on {config.env} in {run.path}")
        with (
            contextlib.closing(Logs(run.path, lengths, run_model.model.num_timesteps)) as logs,
            display,
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", LimitWarning)  # the report says it better
            warnings.simplefilter("default", TrainingWarning)
            if logs.is_new:
                logs.add_summary(charts.text_block("run/settings", config.toml()))
            run_model.model.set_logger(Logger(None, [logs]))
            recorder = Recorder(run, run_model, logs, display, seconds)
            with recorder.catching_signals():
                run_model.learn(config.steps, recorder)
                recorder.save()
            seconds = recorder.seconds
    size = (
        f"within {config.max_steps:,} steps" if config.max_steps else f"on {config.episodes:,} fresh episodes"
    )
    display.say(f"Certifying the output policy {size}")
    return {**_conclude(run, run_model, seconds, quiet), "run": str(run.path)}


def _conclude(run: RunFolder, run_model: RunModel, seconds: float, quiet: bool) -> dict[str, Any]:
    config = run.config
    began = time.monotonic()
    with contextlib.closing(make_for_evaluation(config, config.episodes, config.max_steps)) as env:
        # Seeded, so that a resume repeats this one test and is no second try at passing it.
        policy, report = certify(
            run_model.constrained.output_policy,
            env,
            config.episodes,
            config.cost_limits,
            config.seed,
            cost_key=config.cost_key,
            max_cost=config.max_cost,
            max_steps=config.max_steps,
            progress_bar=not quiet,
        )
    timing = {
        "training_seconds": round(seconds, 2),
        "certificate_seconds": round(time.monotonic() - began, 2),
    }
    result = plain(
        {
            **report.to_dict(),
            "steps": run_model.model.num_timesteps,
            **timing,
            "terms": run.terms(),
            "summary": str(report),
        }
    )
    run.add_tests_to(policy.setup.record)
    policy.save(run.path / POLICY_FILE)

    from safe_acrobot.scripts.plots import Curves, draw, titles

    draw([Curves(config.algo, [run.progress()], titles=titles(result))], run.path / files.PLOT, dpi=80)
    files.write_json(run.path / files.REPORT, result)
    return result
