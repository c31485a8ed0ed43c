"""Check generated set-ups, and write the count of each outcome to docs/data/conformance.csv.

Those with an even seed vary the policy and its route, and those with an odd one vary the env's faults.
"""

import argparse
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import tables

from conformance.combinations import draw
from conformance.faults import check_faults, draw_faults
from conformance.routes import Outcome, check


def outcome_of(seed: int) -> Outcome:
    try:
        outcome = check_faults(draw_faults(seed)) if seed % 2 else check(draw(seed))
    except Exception:
        outcome = Outcome("crashes", traceback.format_exc(limit=-3))
    if outcome.kind not in ("agrees", "refused"):
        print(draw_faults(seed) if seed % 2 else draw(seed), *outcome, sep="\n  ", flush=True)
    return outcome


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    with ProcessPoolExecutor(args.workers) as pool:
        outcomes = list(pool.map(outcome_of, seeds))
    counts = Counter(
        (
            "ill behaved" if seed % 2 else "well behaved",
            kind,
            detail.partition(";")[0].partition(", which")[0] if kind == "refused" else "",
        )
        for seed, (kind, detail) in zip(seeds, outcomes, strict=True)
    )
    rows = [
        {"env": env, "outcome": kind, "set-ups": count, "reason": reason}
        for (env, kind, reason), count in sorted(counts.items())
    ]
    tables.write("conformance", rows)
    print(*rows, sep="\n")
    raise SystemExit(any(outcome.kind not in ("agrees", "refused") for outcome in outcomes))
