"""Selection on `ARCPO`'s runs of the suite."""

import argparse
import itertools

from suite.run import Run
from suite.tasks import TASKS, TUNED_ON

from safe_acrobot.agents import OutputPolicy
from selection import variants

TESTS = 5  # of each run, with each variant


def measure(task: str, seed: int) -> None:
    run = Run(TASKS[task], seed, rescale=True)

    def test(candidates: OutputPolicy, test_seed: int) -> tuple[bool, float]:
        report = run.test(candidates, test_seed)
        return report.feasible, run.normalised(report.mean_return)

    variants.compare(run.train_arcpo(), test, TESTS, {"family": "suite", "task": task, "seed": seed})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[601, 602])
    for seed, task in itertools.product(parser.parse_args().seeds, TUNED_ON):
        measure(task, seed)
    print(variants.summary())
