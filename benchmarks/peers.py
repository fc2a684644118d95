"""Whole fits beside other libraries: cost against time. Writes a table and a plot."""

import argparse
import json
import multiprocessing
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_iris

from benchmarks.common import dataset, exact_cost, machine, markdown, median_seconds, targets, timed
from benchmarks.contenders import EFFORTS, OURS, PEERS

CASES = {
    f"{name} k={k}": (name, k) for name, k in (("RNA", 25), ("RNA", 100), ("KDD-BIO", 25), ("Birch1", 100), ("A3", 50))
}
BEST_KNOWN = {"Birch1": 9.277e13, "A3": 2.894e10}
SEEDS, SLOW_SECONDS = 5, 30


def measure(contender, rows, k):
    """Runs in a process of its own, so that no other library's threads are about. None if it is not installed."""
    warnings.simplefilter("ignore")
    fit, seconds, solutions = (OURS | PEERS)[contender], [], []
    try:
        fit(rows[:: max(1, len(rows) // 20_000)].copy(), 8, 0)
    except ImportError:
        return None
    for seed in range(SEEDS):
        took, centers = timed(partial(fit, rows, k, seed))
        seconds, solutions = [*seconds, took], [*solutions, centers]
        if took > SLOW_SECONDS:
            break
    costs = [exact_cost(rows, centers) for centers in solutions]
    return {"cost": statistics.mean(costs), "seconds": statistics.median(seconds), "seeds": len(seconds)}


def run_case(name, k):
    found = {}
    for contender in OURS | PEERS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found[contender] = pool.submit(measure, contender, dataset(name).astype("f4"), k).result()
        print(name, k, contender, found[contender] or "missing", flush=True)
    return found


def verdicts(results):
    def ratios(what, ours, peer, cases=results):
        return [results[c][f"mskm-dask {ours}"][what] / results[c][peer][what] for c in cases if results[c].get(peer)]

    large = [case for case in results if len(dataset(CASES[case][0])) >= 100_000]
    peers = {case: [found[peer] for peer in PEERS if found.get(peer)] for case, found in results.items()}
    normal, high = ({case: found[f"mskm-dask {effort}"] for case, found in results.items()} for effort in EFFORTS[1:])
    beaten = [
        c for c in large for p in peers[c] if p["cost"] < normal[c]["cost"] and p["seconds"] < normal[c]["seconds"]
    ]
    mean, rows = statistics.geometric_mean, []
    for what, combine, values, sign, goal in [
        ("normal: cost / n_init=10, worst", max, ratios("cost", "normal", "scikit-learn n_init=10"), "≤", 1.003),
        ("normal: cost / n_init=10, geometric mean", mean, ratios("cost", "normal", "scikit-learn n_init=10"), "<", 1),
        (
            "normal: speed-up over scikit-learn, geometric mean",
            lambda v: 1 / mean(v),
            ratios("seconds", "normal", "scikit-learn", large),
            "≥",
            4,
        ),
        (
            "normal: speed-up over dask-ml, worst",
            lambda v: 1 / max(v),
            ratios("seconds", "normal", "dask-ml", large),
            "≥",
            5,
        ),
        ("normal: peers both faster and cheaper", max, [len(beaten)], "≤", 0),
        (
            "high: cost / best peer, worst",
            max,
            [high[c]["cost"] / min(p["cost"] for p in peers[c]) for c in results],
            "≤",
            1.0005,
        ),
        ("high: time / bkmeans, worst", max, ratios("seconds", "high", "bkmeans", large), "≤", 0.2),
        ("low: cost / faiss, worst", max, ratios("cost", "low", "faiss"), "<", 1),
        ("low: time / faiss, worst", max, ratios("seconds", "low", "faiss"), "≤", 2),
    ]:
        rows += [(what, combine(values), sign, goal)] if values else []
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
        return f"{own['cost'] / found['scikit-learn n_init=10']['cost'] - 1:+.2%} · {own['seconds']:.3g} s{few}"

    rows = [(contender, *(cell(found, contender) for found in results.values())) for contender in OURS | PEERS]
    rows.append(
        ("Cost of n_init=10", *(f"{found['scikit-learn n_init=10']['cost']:.6g}" for found in results.values()))
    )
    return markdown(("", *results), rows)


def plot(results, path):
    figure = Figure((12, 7), layout="constrained")
    for place, (case, found) in enumerate(results.items(), 1):
        panel = figure.add_subplot(2, 3, place)
        base = found["scikit-learn n_init=10"]["cost"]
        spots = {name: (own["seconds"], 100 * (own["cost"] / base - 1)) for name, own in found.items() if own}
        panel.plot(
            *np.transpose([spots[name] for name in OURS]), "o-", color="black", label="mskm-dask: low, normal, high"
        )
        for i, name in enumerate(PEERS):
            panel.plot(*spots.get(name, ([], [])), "sD^v<>P*X"[i], color=f"C{i}", markersize=8, label=name)
        panel.axhline(0, color="grey", linewidth=0.6)
        panel.set(title=case, xscale="log", xlabel="seconds", ylabel="cost above ten restarts, %")
        panel.set_yscale("symlog", linthresh=1)
        panel.set_yticks([-5, -2, -1, -0.5, 0, 0.5, 1, 2, 5, 10, 20, 50])
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set_ylim(min(-1, 1.5 * min(y for _, y in spots.values())), 1.5 * max(y for _, y in spots.values()))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.85, 0.27))
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--output", type=Path, default=Path("runs/peers"), help="for peers.md, peers.png and peers.json"
    )
    arguments = parser.parse_args()
    results = {case: run_case(*CASES[case]) for case in arguments.cases}
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "peers.json").write_text(json.dumps(results, indent=1))
    text = f"{machine()}\n\n{table(results)}\n{verdicts(results)}"
    (arguments.output / "peers.md").write_text(text, encoding="utf-8")
    plot(results, arguments.output / "peers.png")
    print(text)


if __name__ == "__main__":
    main()
