"""One sweep with one worker and with two, from the command line, start-up included."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tables

ORDER = 2, 1, 2  # two workers on either side of one, so that a drift in the machine's speed shows


def timed(sweep: str, workers: int) -> tuple[float, str]:
    """The seconds that the sweep takes, and its table."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-P", "-m", "safe_acrobot.scripts", "sweep", sweep, "--out", scratch]
        start = time.perf_counter()
        done = subprocess.run([*command, "--workers", str(workers)], capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if done.returncode not in (0, 3):
            sys.exit(done.stderr)
        return seconds, Path(scratch, "results.csv").read_text()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep", nargs="?", default="paper-search-pdo")
    sweep = parser.parse_args().sweep
    trials = [(workers, *timed(sweep, workers)) for workers in ORDER]
    _, alone, expected = trials[ORDER.index(1)]
    tables.write(
        "sweep-speed",
        [
            {
                "sweep": sweep,
                "workers": workers,
                "seconds": seconds,
                "ratio": alone / seconds,
                "same_table": table == expected,
            }
            for workers, seconds, table in trials
        ],
    )
