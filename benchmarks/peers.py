"""Whole fits on tables beside other libraries: cost against time. Writes a table and a plot.

    python -m benchmarks.peers [--cases RNA Intrusion ...] [--contenders mskm-dask e-means ...] [--output FOLDER]

A word stands for every case or contender whose name starts with it, unless one has just that name. Results are added
to those in the output folder's peers.json, so the slow peers need to be run only once on a machine.
"""

import argparse
import contextlib
import json
import os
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
from benchmarks.contenders import E_MEANS, OURS, PEERS, e_means

LARGE = [("RNA", 25), ("RNA", 100), ("KDD-BIO", 15), ("KDD-BIO", 25), ("Birch1", 100), ("Pixels", 64)]
HEAVY = [("KDD-BIO unscaled", 25), ("Traffic", 50), ("Intrusion", 50)]
SMALL = [("A3", 50), ("S1", 15)]
CASES = {f"{name} k={k}": (name, k) for name, k in LARGE + HEAVY + SMALL}
AGAINST_E_MEANS = ("RNA k=100", "KDD-BIO k=25")
BEST_KNOWN = {"Birch1": 9.277e13, "A3": 2.894e10}
BREATHING_ON_INTRUSION = 1.96723e11  # breathing k-means at k=50, which takes minutes
BASELINE = "scikit-learn n_init=10"
CONTENDERS = OURS | PEERS
RIVALS = ("faiss", "mskm-dask low", "e-means 2 epochs", "e-means 5 epochs", "mskm-dask normal", "scikit-learn")
SEEDS = 5
SLOW_SECONDS = 5


def use_fastest_threads(rows, k):
    """On narrow rows, e-means can be quicker with one thread of faiss's than with all."""
    import faiss

    def seconds(threads):
        faiss.omp_set_num_threads(threads)
        return min(timed(partial(e_means, 1, rows, k, 0))[0] for _ in range(2))

    faiss.omp_set_num_threads(min((1, os.cpu_count()), key=seconds))


def measure(contender, rows, k):
    """The mean cost and the median time of several seeds, or None if the contender is not installed."""
    warnings.simplefilter("ignore")
    fit = CONTENDERS[contender]
    try:
        fit(rows[:: max(1, len(rows) // 5000)].copy(), 8, 0)
    except ImportError:
        return None
    if contender in E_MEANS:
        use_fastest_threads(rows, k)
    seconds = []
    solutions = []
    for seed in range(SEEDS):
        took, centers = timed(partial(fit, rows, k, seed))
        seconds.append(took)
        solutions.append(centers)
        if sum(seconds) > SLOW_SECONDS * (3 if contender in OURS else 1):
            break
    costs = [exact_cost(rows, centers) for centers in solutions]
    return {"cost": statistics.mean(costs), "seconds": statistics.median(seconds), "seeds": len(seconds)}


def run_cases(cases, contenders):
    """Yields (case, contender, result). Rivals run one after the other, because a shared machine's speed drifts."""
    turns = [contender for contender in dict.fromkeys([*RIVALS, *CONTENDERS]) if contender in contenders]
    with contextlib.ExitStack() as stack:
        pools = {contender: stack.enter_context(own_process(BLAS)) for contender in turns}
        for case in cases:
            name, k = CASES[case]
            rows = dataset(name).astype("f4")
            for contender, pool in pools.items():
                time.sleep(0.3)  # for the spinning threads of the one before to go to sleep
                yield case, contender, pool.submit(measure, contender, rows, k).result()


def against_peers(results):
    """Targets as (what, measured, comparison, wanted), wherever both sides have been run."""

    def ratios(what, effort, peer, cases=results):
        pairs = [(results[case].get(f"mskm-dask {effort}"), results[case].get(peer)) for case in cases]
        return [ours[what] / theirs[what] for ours, theirs in pairs if ours and theirs]

    def speedups(peer, cases):
        return [1 / ratio for ratio in ratios("seconds", "normal", peer, cases)]

    large = [case for case in results if CASES[case] not in SMALL]
    over_peers = [ratio for peer in PEERS for ratio in ratios("cost", "high", peer)]
    mean = statistics.geometric_mean
    wanted = [
        ("normal: cost / n_init=10, worst", max, ratios("cost", "normal", BASELINE), "≤", 1.003),
        ("normal: cost / bkmeans, worst", max, ratios("cost", "normal", "bkmeans"), "≤", 1.002),
        ("normal: speed-up over scikit-learn, geometric mean", mean, speedups("scikit-learn", large), "≥", 12),
        ("normal: speed-up over scikit-learn, worst", min, speedups("scikit-learn", large), "≥", 6),
        ("normal: the same, with small data", min, speedups("scikit-learn", results), "≥", 1),
        ("normal: speed-up over dask-ml, worst", min, speedups("dask-ml", large), "≥", 5),
        ("high: cost / best peer, worst", max, over_peers, "≤", 1),
        ("high: time / bkmeans, worst", max, ratios("seconds", "high", "bkmeans", large), "≤", 0.2),
        ("low: cost / faiss, worst", max, ratios("cost", "low", "faiss"), "<", 1),
        ("low: time / faiss, worst", max, ratios("seconds", "low", "faiss"), "≤", 1),
    ]
    two, five, _ = E_MEANS
    for case in AGAINST_E_MEANS:
        only = [case] if case in results else []
        wanted += [
            (f"normal: cost / {five}, {case}", max, ratios("cost", "normal", five, only), "<", 1),
            (f"normal: speed-up over {five}, {case}", min, speedups(five, only), "≥", 2),
            (f"low: cost / {two}, {case}", max, ratios("cost", "low", two, only), "<", 1),
            (f"low: time / {two}, {case}", max, ratios("seconds", "low", two, only), "<", 1),
        ]
    return [(what, combine(values), sign, goal) for what, combine, values, sign, goal in wanted if values]


def on_their_own(cases):
    """Targets of `normal` that need fits of their own: how much the seed matters, and the time of a tiny fit."""
    fit = OURS["mskm-dask normal"]

    def costs(name, k, seeds):
        return np.array([exact_cost(dataset(name), fit(dataset(name), k, seed)) for seed in range(seeds)])

    for name, k in map(CASES.get, cases):
        if name in BEST_KNOWN:
            near_best = np.count_nonzero(costs(name, k, 10) <= 1.001 * BEST_KNOWN[name])
            yield f"normal: seeds of 10 within 0.1% of the best on {name}", near_best, "≥", 9
        if name == "Intrusion":
            ratios = costs(name, k, 8) / BREATHING_ON_INTRUSION
            yield "normal: cost / bkmeans on Intrusion, mean of 8 seeds", ratios.mean(), "≤", 1.002
            yield "normal: the same, worst seed", ratios.max(), "≤", 1.01
    yield "150 × 4, k=3: ms", 1e3 * median_seconds(partial(fit, load_iris().data, 3, 0)), "<", 20


def baseline(found):
    """The contender that a case's costs are relative to: ten restarts of scikit-learn, or else the cheapest."""
    if found.get(BASELINE):
        return BASELINE
    return min(filter(found.get, found), key=lambda contender: found[contender]["cost"])


def table(results):
    """Each cell is the mean cost, relative to the baseline, and the median seconds."""

    def cell(found, contender):
        own = found.get(contender)
        if not own:
            return "missing"
        ratio = own["cost"] / found[baseline(found)]["cost"]
        cost = f"{ratio - 1:+.2%}" if ratio < 10 else f"{ratio:,.0f}×"
        seeds = f" ({own['seeds']})" if own["seeds"] < SEEDS else ""
        return f"{cost} · {own['seconds']:.3g} s{seeds}"

    cases = results.values()
    shown = [contender for contender in CONTENDERS if any(contender in found for found in cases)]
    rows = [(contender, *(cell(found, contender) for found in cases)) for contender in shown]
    rows.append(("Baseline", *map(baseline, cases)))
    rows.append(("Its cost", *(f"{found[baseline(found)]['cost']:.6g}" for found in cases)))
    return markdown(("", *results), rows)


def plot(results, path):
    """A cost of more than twice the baseline is drawn at +100%."""
    figure = Figure((14, 9), layout="constrained")
    for place, (case, found) in enumerate(results.items(), 1):
        _plot_case(figure.add_subplot(3, 4, place), case, found)
    legend = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend.keys(), loc="center", bbox_to_anchor=(0.88, 0.17))
    figure.savefig(path, dpi=90)


def _plot_case(panel, case, found):
    base = found[baseline(found)]["cost"]
    spots = {name: (own["seconds"], min(100 * (own["cost"] / base - 1), 100)) for name, own in found.items() if own}

    def draw(names, style, **options):
        if drawn := [spots[name] for name in names if name in spots]:
            panel.plot(*np.transpose(drawn), style, **options)

    draw(OURS, "o-", color="black", label="mskm-dask: low, normal, high")
    draw(E_MEANS, "o--", color="C9", label="e-means, by epochs")
    for i, name in enumerate(name for name in PEERS if name not in E_MEANS):
        draw([name], "sD^v<>P*X"[i], color=f"C{i}", markersize=8, label=name)
    panel.axhline(0, color="grey", linewidth=0.6)
    above = "ten restarts" if baseline(found) == BASELINE else baseline(found)
    panel.set(title=case, xscale="log", xlabel="seconds", ylabel=f"cost above {above}, %")
    panel.set_yscale("symlog", linthresh=1)
    panel.set_yticks([-5, -2, -1, -0.5, 0, 0.5, 1, 2, 5, 10, 20, 50, 100])
    panel.yaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter("")
    costs = [cost for _, cost in spots.values()]
    panel.set_ylim(min(-1, 1.5 * min(costs)), max(1, 1.5 * max(costs)))


def named(names, word):
    """The names that a word on the command line stands for."""
    found = [word] if word in names else [name for name in names if name.startswith(word)]
    if not found:
        raise argparse.ArgumentTypeError(f"{word!r} is none of: {', '.join(names)}")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="*", type=partial(named, CASES), default=[CASES])
    parser.add_argument("--contenders", nargs="+", type=partial(named, CONTENDERS), default=[CONTENDERS])
    parser.add_argument("--output", type=Path, default=Path("runs/peers"), help="for peers.md, .png and .json")
    arguments = parser.parse_args()
    cases = [case for case in CASES if any(case in names for names in arguments.cases)]
    contenders = {contender for names in arguments.contenders for contender in names}

    arguments.output.mkdir(parents=True, exist_ok=True)
    kept = arguments.output / "peers.json"
    results = json.loads(kept.read_text()) if kept.exists() else {}
    for case, contender, result in run_cases(cases, contenders):
        print(case, contender, result or "missing", flush=True)
        results.setdefault(case, {})[contender] = result
        kept.write_text(json.dumps(results, indent=1))
    results = {case: results[case] for case in CASES if any(results.get(case, {}).values())}

    verdicts = against_peers(results)
    if "mskm-dask normal" in contenders:
        verdicts += on_their_own(cases)
    text = f"{machine()}\n\n{table(results)}\n{targets(verdicts)}"
    (arguments.output / "peers.md").write_text(text, encoding="utf-8")
    plot(results, arguments.output / "peers.png")
    print(text)


if __name__ == "__main__":
    main()
