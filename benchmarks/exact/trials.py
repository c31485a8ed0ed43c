"""Running the trials of a generated test, on two cores."""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Trial = dict[str, Any]


def run(
    trial: Callable[[int], Trial], problems: int, first_seed: int, description: str | None
) -> list[Trial]:
    """It prints those that were false or unsolved. The solvers were not tuned on the default seeds."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--problems", type=int, default=problems)
    parser.add_argument("--first-seed", type=int, default=first_seed)
    args = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        trials = list(pool.map(trial, range(args.first_seed, args.first_seed + args.problems), chunksize=20))
    print(*(each for each in trials if each["outcome"] in ("unsolved", "false")), sep="\n")
    return trials
