"""Check generated set-ups, and write the count of each outcome to docs/data/conformance.csv."""

import argparse
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import tables

from conformance.combinations import draw
from conformance.routes import Outcome, check


def outcome_of(seed: int) -> Outcome:
    try:
        outcome = check(draw(seed))
    except Exception:
        outcome = Outcome("crashes", traceback.format_exc(limit=-3))
    if outcome.kind != "agrees":
        print(draw(seed), *outcome, sep="\n  ", flush=True)
    return outcome


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.workers) as pool:
        outcomes = list(pool.map(outcome_of, range(args.first, args.first + args.count)))
    counts = Counter(
        (kind, detail.partition(";")[0].partition(", which")[0] if kind == "refused" else "")
        for kind, detail in outcomes
    )
    tables.write(
        "conformance",
        [
            {"outcome": kind, "set-ups": count, "reason": reason}
            for (kind, reason), count in sorted(counts.items())
        ],
    )
    print(counts)
    raise SystemExit(any(outcome.kind not in ("agrees", "refused") for outcome in outcomes))
