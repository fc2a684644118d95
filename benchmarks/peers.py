"""Whole fits beside other libraries: cost against time. Writes a table and a plot."""

import argparse
import contextlib
import json
import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_iris

from benchmarks.common import (
    BLAS,
    dataset,
    exact_cost,
    machine,
    markdown,
    median_seconds,
    own_process,
    targets,
    timed,
)
from benchmarks.contenders import OURS, PEERS

LARGE = [("RNA", 25), ("RNA", 100), ("KDD-BIO", 15), ("KDD-BIO", 25), ("Birch1", 100), ("Pixels", 64)]
HEAVY, SMALL = [("KDD-BIO unscaled", 25), ("Traffic", 50)], [("A3", 50), ("S1", 15)]
CASES = {f"{name} k={k}": (name, k) for name, k in LARGE + HEAVY + SMALL}
BEST_KNOWN = {"Birch1": 9.277e13, "A3": 2.894e10}
RIVALS = "faiss", "mskm-dask low", "mskm-dask normal", "scikit-learn"
SEEDS, SLOW_SECONDS = 5, 5


def measure(contender, rows, k):
    """None if it is not installed."""
    warnings.simplefilter("ignore")
    fit, seconds, solutions = (OURS | PEERS)[contender], [], []
    try:
        fit(rows[:: max(1, len(rows) // 5000)].copy(), 8, 0)
    except ImportError:
        return None
    for seed in range(SEEDS):
        took, centers = timed(partial(fit, rows, k, seed))
        seconds, solutions = [*seconds, took], [*solutions, centers]
        if sum(seconds) > SLOW_SECONDS * (3 if contender in OURS else 1):
            break
    costs = [exact_cost(rows, centers) for centers in solutions]
    return {"cost": statistics.mean(costs), "seconds": statistics.median(seconds), "seeds": len(seconds)}


def run_cases(names):
    """Case by case, and rivals one after the other, because a shared machine's speed drifts."""
    results, turns = {case: {} for case in names}, dict.fromkeys([*RIVALS, *OURS, *PEERS])
    with contextlib.ExitStack() as stack:
        pools = {contender: stack.enter_context(own_process(BLAS)) for contender in turns}
        for case, found in results.items():
            rows, k = dataset(CASES[case][0]).astype("f4"), CASES[case][1]
            for contender, pool in pools.items():
                time.sleep(0.3)  # for the spinning threads of the one before to go to sleep
                found[contender] = pool.submit(measure, contender, rows, k).result()
                print(case, contender, found[contender] or "missing", flush=True)
    return results


def verdicts(results):
    def ratios(what, ours, peer, cases=results):
        return [results[c][f"mskm-dask {ours}"][what] / results[c][peer][what] for c in cases if results[c].get(peer)]

    def speedups(peer, cases):
        return [1 / ratio for ratio in ratios("seconds", "normal", peer, cases)]

    large = [case for case in results if CASES[case] not in SMALL]
    over_best = [
        found["mskm-dask high"]["cost"] / min(found[peer]["cost"] for peer in PEERS if found.get(peer))
        for found in results.values()
    ]
    mean = statistics.geometric_mean
    wanted = [
        ("normal: cost / n_init=10, worst", max, ratios("cost", "normal", "scikit-learn n_init=10"), "≤", 1.003),
        ("normal: cost / bkmeans, worst", max, ratios("cost", "normal", "bkmeans"), "≤", 1.002),
        ("normal: speed-up over scikit-learn, geometric mean", mean, speedups("scikit-learn", large), "≥", 12),
        ("normal: speed-up over scikit-learn, worst", min, speedups("scikit-learn", large), "≥", 6),
        ("normal: the same, with small data", min, speedups("scikit-learn", results), "≥", 1),
        ("normal: speed-up over dask-ml, worst", min, speedups("dask-ml", large), "≥", 5),
        ("high: cost / best peer, worst", max, over_best, "≤", 1),
        ("high: time / bkmeans, worst", max, ratios("seconds", "high", "bkmeans", large), "≤", 0.2),
        ("low: cost / faiss, worst", max, ratios("cost", "low", "faiss"), "<", 1),
        ("low: time / faiss, worst", max, ratios("seconds", "low", "faiss"), "≤", 1),
    ]
    rows = [(what, combine(values), sign, goal) for what, combine, values, sign, goal in wanted if values]
    fit = OURS["mskm-dask normal"]
    for name, k in (CASES[case] for case in results if CASES[case][0] in BEST_KNOWN):
        costs = [exact_cost(dataset(name), fit(dataset(name), k, seed)) for seed in range(10)]
        rows.append(
            (
                f"normal: seeds of 10 within 0.1% of the best on {name}",
                sum(c <= 1.001 * BEST_KNOWN[name] for c in costs),
                "≥",
                9,
            )
        )
    rows.append(("150 × 4, k=3: ms", 1e3 * median_seconds(partial(fit, load_iris().data, 3, 0)), "<", 20))
    return targets(rows)


def table(results):
    """Each cell is the mean cost, relative to ten scikit-learn restarts, and the median seconds."""

    def cell(found, contender):
        if not found.get(contender):
            return "missing"
        own, few = found[contender], f" ({found[contender]['seeds']})" * (found[contender]["seeds"] < SEEDS)
        ratio = own["cost"] / found["scikit-learn n_init=10"]["cost"]
        return f"{f'{ratio - 1:+.2%}' if ratio < 10 else f'{ratio:,.0f}×'} · {own['seconds']:.3g} s{few}"

    rows = [(contender, *(cell(found, contender) for found in results.values())) for contender in OURS | PEERS]
    rows.append(
        ("Cost of n_init=10", *(f"{found['scikit-learn n_init=10']['cost']:.6g}" for found in results.values()))
    )
    return markdown(("", *results), rows)


def plot(results, path):
    """A cost of more than twice the baseline is drawn at +100%."""
    figure = Figure((14, 9), layout="constrained")
    for place, (case, found) in enumerate(results.items(), 1):
        panel = figure.add_subplot(3, 4, place)
        base = found["scikit-learn n_init=10"]["cost"]
        spots = {name: (own["seconds"], min(100 * (own["cost"] / base - 1), 100)) for name, own in found.items() if own}
        panel.plot(
            *np.transpose([spots[name] for name in OURS]), "o-", color="black", label="mskm-dask: low, normal, high"
        )
        for i, name in enumerate(PEERS):
            panel.plot(*spots.get(name, ([], [])), "sD^v<>P*X"[i], color=f"C{i}", markersize=8, label=name)
        panel.axhline(0, color="grey", linewidth=0.6)
        panel.set(title=case, xscale="log", xlabel="seconds", ylabel="cost above ten restarts, %")
        panel.set_yscale("symlog", linthresh=1)
        panel.set_yticks([-5, -2, -1, -0.5, 0, 0.5, 1, 2, 5, 10, 20, 50, 100])
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set_ylim(min(-1, 1.5 * min(y for _, y in spots.values())), 1.5 * max(y for _, y in spots.values()))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.75, 0.17))
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--output", type=Path, default=Path("runs/peers"), help="for peers.md, peers.png and peers.json"
    )
    arguments = parser.parse_args()
    results = run_cases(arguments.cases)
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "peers.json").write_text(json.dumps(results, indent=1))
    text = f"{machine()}\n\n{table(results)}\n{verdicts(results)}"
    (arguments.output / "peers.md").write_text(text, encoding="utf-8")
    plot(results, arguments.output / "peers.png")
    print(text)


if __name__ == "__main__":
    main()
