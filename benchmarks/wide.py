"""Thousands of centres on real embeddings: each effort beside e-means, the strongest peer."""

import argparse
import contextlib
import json
import statistics
from pathlib import Path

from scipy.stats import gmean

from benchmarks.common import machine, markdown, own_process, targets, timed
from benchmarks.contenders import E_MEANS, EFFORTS, OURS
from benchmarks.embeddings import cost_of, fastest_kernels, rows_of

CASES = {"minilm": 1024, "gpt2_states": 1024, "glosses": 1024, "sift": 4096}
RIVALS = dict(zip(OURS, E_MEANS, strict=True))
MOST_COST = {"low": 1.005, "normal": 1, "high": 0.998}


def fit(contender, name, seed):
    """Time one warm fit."""
    run = (OURS | E_MEANS)[contender]
    rows = rows_of(name)
    run(rows[:4000], 320, 0)
    return timed(lambda: run(rows, CASES[name], seed))


def in_turns(ours, name, turns):
    """Fit with our effort and its rival in turn, each in its own process. Every turn has another seed."""
    found = {ours: [], RIVALS[ours]: []}
    with contextlib.ExitStack() as stack:
        kernels = (None, fastest_kernels(RIVALS[ours]))
        pools = [stack.enter_context(own_process(each)) for each in kernels]
        for seed in range(turns):
            for pool, (contender, results) in zip(pools, found.items(), strict=True):
                results.append(pool.submit(fit, contender, name, seed).result())
    rows = rows_of(name)
    return {
        contender: {"seconds": [seconds for seconds, _ in results], "costs": [cost_of(rows, c) for _, c in results]}
        for contender, results in found.items()
    }


def summary(results):
    return statistics.median(results["seconds"]), statistics.mean(results["costs"])


def report(found):
    lines = []
    checks = []
    for effort, (ours, rival) in zip(EFFORTS, RIVALS.items(), strict=True):
        names = [name for name in CASES if ours in found.get(name, {})]
        for who in (ours, rival):
            cells = {name: "{1:.6g} · {0:.3g} s".format(*summary(found[name][who])) for name in names}
            lines.append((who, *(cells.get(name, "") for name in CASES)))
        speed_ups = []
        for name in names:
            our_seconds, our_cost = summary(found[name][ours])
            their_seconds, their_cost = summary(found[name][rival])
            speed_ups.append(their_seconds / our_seconds)
            checks.append((f"{name}, {effort}: cost / e-means", our_cost / their_cost, "≤", MOST_COST[effort]))
            checks.append((f"{name}, {effort}: speed-up", speed_ups[-1], "≥", 2.5 if effort == "normal" else 1))
        if speed_ups and effort != "high":
            checks.append((f"{effort}: mean speed-up", gmean(speed_ups), "≥", 4 if effort == "normal" else 3))
    print(markdown(("", *(f"{name} k={k:,}" for name, k in CASES.items())), lines))
    print(targets(checks))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--efforts", nargs="+", choices=EFFORTS, default=EFFORTS)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("runs/wide.json"), help="results accumulate here")
    arguments = parser.parse_args()
    print(machine(), flush=True)
    found = json.loads(arguments.output.read_text()) if arguments.output.exists() else {}
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases:
        for effort in arguments.efforts:
            found.setdefault(name, {}).update(in_turns(f"mskm-dask {effort}", name, arguments.turns))
            arguments.output.write_text(json.dumps(found))
    report(found)


if __name__ == "__main__":
    main()
