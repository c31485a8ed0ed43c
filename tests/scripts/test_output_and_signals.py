import json
import os
import signal
from pathlib import Path

import pytest
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator
from toys import SMALL, launch, wait_for

from safe_acrobot.scripts.comparison import gather
from safe_acrobot.scripts.runs.config import resolve
from safe_acrobot.scripts.runs.folder import RunFolder
from safe_acrobot.scripts.runs.logs import Logs

NOISY = """
import atexit, ctypes, os, gymnasium, toys
def make():
    print("Python")
    os.write(1, b"a file descriptor")
    ctypes.CDLL(None).printf(b"C's buffer")
    atexit.register(print, "on exit")
    return toys.Budget()
gymnasium.register("Noisy-v0", make)
"""


@pytest.mark.slow
def test_standard_output_has_the_result_and_nothing_that_an_env_prints():
    Path("noisy.py").write_text(NOISY)
    words = "train --env noisy:Noisy-v0 --steps 20 --set episodes=4 --set n_steps=10 --env-workers 1 --json"
    out, errors = launch(*words.split()).communicate()
    assert json.loads(out)["episodes"] == 4
    assert "C's buffer" in errors and "on exit" in errors


@pytest.mark.slow
def test_a_result_that_the_output_cannot_encode_is_escaped():
    process = launch(
        "train", *SMALL, "--steps", 800, "--out", "実験", env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert "\\u5b9f" in process.communicate()[0] and process.returncode in (0, 3)


@pytest.mark.slow
def test_sigterm_to_every_process_of_a_job_leaves_a_checkpoint():
    words = (
        "train --env toys:Budget-v0 --env-workers 2 --steps 1e8 --set n_steps=50 --set checkpoint_seconds=999"
    )
    process = launch(*words.split(), "--set", "round_episodes=4", "--out", "run", start_new_session=True)
    table = Path("run/progress.csv")
    wait_for(lambda: table.exists() and table.stat().st_size)
    os.killpg(process.pid, signal.SIGTERM)
    process.communicate()
    assert process.returncode == 143 and Path("run/checkpoint.safetensors").exists()


def test_an_id_without_its_version_gets_the_same_preset():
    assert resolve({"env": "SafeAcrobot"}).values() | {"env": "SafeAcrobot-v0"} == resolve({}).values()


@pytest.mark.parametrize("module", [event_accumulator, plugin_event_accumulator])
def test_a_running_tensorboard_drops_what_a_resume_does_and_sees_all_that_follows(module):
    def write(logs, steps, value):
        for step in steps:
            logs.write({"x": value}, {"x": ()}, step)

    logs = Logs(Path(), [0])
    write(logs, [1, 2], 1.0)
    lengths = logs.lengths()
    write(logs, [3, 4, 5], 1.0)
    logs.close()
    board = module.EventAccumulator(".").Reload()
    logs = Logs(Path(), lengths, steps=2)
    write(logs, [3, 4], 2.0)
    logs.close()
    board.Reload()
    events = board.Scalars("x") if module is event_accumulator else board.Tensors("x")
    assert [event.step for event in events] == [1, 2, 3, 4]


def test_runs_that_differ_in_any_key_are_different_settings():
    given = [
        {"algo": "a2c"},
        {"gamma": 0.5},
        {"gamma": 0.9},
        {"gamma": 0.9, "max_cost": [9, 9]},
        {"gamma": 0.9, "seed": 1},
    ]
    runs = [RunFolder.create(Path(str(index)), resolve(values)).path for index, values in enumerate(given)]
    assert [setting.planned for setting in gather(runs)] == [1, 1, 2, 1]
