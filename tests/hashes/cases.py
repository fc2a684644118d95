"""Small fits of every search, metric and kind of input, and hashes of their results.

A change that is meant to move a search's results records them again: `python tests/hashes/cases.py dense`.
"""

import hashlib
import json
import sys
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.sparse

import mskm_dask
from mskm_dask import MultiSwapKMeans, choose_k


def bell(rng, *shape):
    """Roughly normal. NumPy's own normal draws differ between systems in their last bit."""
    return 2 * rng.random((3, *shape)).sum(axis=0) - 3


def groups(n, d, dtype=np.float64):
    rng = np.random.default_rng(0)
    middles = bell(rng, 40, d) * 3
    return (middles[rng.integers(40, size=n)] + bell(rng, n, d) + 1).astype(dtype)


def words(n, d, dtype=np.float64):
    """Sparse rows of eight entries, which leave half the columns unused."""
    rng = np.random.default_rng(0)
    topics = rng.integers(12, size=(n, 1))
    columns = (topics * 15 + rng.integers(40, size=(n, 8))) % (d // 2) * 2
    values = (rng.integers(2**19, 3 * 2**19, 8 * n) / 2**20).astype(dtype)  # SciPy may add these in any order
    return scipy.sparse.coo_array((values, (np.repeat(np.arange(n), 8), columns.ravel())), (n, d)).tocsr()


def weights(n):
    values = np.random.default_rng(1).random(n) * 3
    values[::17] = 0
    return values


def with_gaps(X):
    X[::23, 1] = np.nan
    return X


def results(model):
    return [model.cluster_centers_, model.labels_, model.inertia_, model.distances_]


def fit(X, k, sample_weight=None, **parameters):
    return results(MultiSwapKMeans(k, random_state=0, **parameters).fit(X, sample_weight=sample_weight))


def sweep(X, ks, **parameters):
    found = choose_k(X, ks, random_state=0, **parameters)
    return [found.suggested_k, *(value for model in found.models.values() for value in results(model))]


def stream(batches, k, model=None, sample_weight=None, **parameters):
    model = model or MultiSwapKMeans(k, random_state=0, **parameters)
    for batch in batches:
        model.partial_fit(batch, sample_weight=sample_weight)
    return results(model)


def applied(X, k, **parameters):
    model = MultiSwapKMeans(k, random_state=0, method="none", max_iter=2, **parameters).fit(X)
    return [model.predict(X), model.predict(X[:2]), model.transform(X), model.score(X)]


def functions(X, **options):
    centers, positions = mskm_dask.kmeans_plusplus(X, 6, random_state=0, **options)
    found = [centers, positions, mskm_dask.cost(X, centers, **options)]
    found += mskm_dask.kmeans_plusplus(X, 6, n_local_trials=None, random_state=0, **options)
    found += mskm_dask.d2_sample(X, centers, 5, random_state=0, **options)
    settled = mskm_dask.lloyd(X, centers, max_iter=5, **options)
    return [*found, settled.centers, settled.history]


def searched(X, method, **options):
    start = mskm_dask.kmeans_plusplus(X, 6, random_state=0)[0]
    found = mskm_dask.local_search(X, start, method=method, n_steps=2, max_candidates=64, random_state=0, **options)
    return [found.centers, found.history]


def first_rows(X, k, random_state):
    return X[:k]


table = partial(groups, 1500, 5)
wide = partial(groups, 1500, 48, np.float32)
text = partial(words, 800, 400)

CASES = {
    "dense": {
        "plain": lambda: fit(table(), 12),
        "float32": lambda: fit(table(np.float32), 12),
        "int8": lambda: fit(table(np.int8), 12, effort="low"),
        "high": lambda: fit(table(), 6, effort="high"),
        "cosine": lambda: fit(table(), 12, metric="cosine"),
        "cosine, scaled": lambda: fit(table(), 6, metric="cosine", scaling="standard"),
        "weights, scaled": lambda: fit(table(), 12, weights(1500), scaling="minmax"),
        "omitted": lambda: fit(with_gaps(table()), 12, nan_policy="omit"),
        "dask": lambda: fit(da.from_array(table(), (400, 5)), 12),
        "sampled": lambda: fit(groups(40_000, 4), 6),
        "sampled, dask, low": lambda: fit(da.from_array(groups(20_000, 4), (7000, 4)), 6, effort="low"),
        "sample size, steps": lambda: fit(table(), 8, sample_size=300, n_steps=3, swap_size=2, tol=1e-6),
        "no sample, starts": lambda: fit(table(), 8, sample_size=None, n_init=2, init="random"),
        "screened": lambda: fit(wide(), 40, effort="low"),
        "init array": lambda: fit(table(), 8, init=table()[:8], scaling="standard"),
        "init function": lambda: fit(table(), 8, init=first_rows),
        "sweep": lambda: sweep(table(), [3, 8]),
        "local_search": lambda: searched(table(), "lookahead"),
        "sparse rows, cosine, scaled": lambda: fit(text(), 4, metric="cosine", scaling="standard", effort="low"),
    },
    "bulk": {
        "plain": lambda: fit(wide(), 128),
        "low, sampled": lambda: fit(groups(18_000, 48, np.float16), 128, effort="low"),
        "cosine": lambda: fit(wide(), 128, metric="cosine", effort="low"),
        "weights, scaled, omitted": lambda: fit(
            with_gaps(wide()), 128, weights(1500), scaling="standard", nan_policy="omit", effort="low"
        ),
        "dask, sample size": lambda: fit(da.from_array(wide(), (400, 48)), 128, sample_size=700, n_steps=2),
        "init array": lambda: fit(wide(), 128, init=wide()[:128], effort="low"),
        "random starts": lambda: fit(wide(), 128, init="random", n_init=2, effort="low"),
        "sweep from dense": lambda: sweep(wide(), [4, 128, 140], effort="low"),
    },
    "sparse": {
        "plain": lambda: fit(text(), 8),
        "float32, cosine": lambda: fit(text(np.float32), 8, metric="cosine"),
        "weights, scaled": lambda: fit(text(), 8, weights(800), scaling="standard", effort="low"),
        "sampled": lambda: fit(words(20_000, 400), 4, effort="low"),
        "init array, steps": lambda: fit(text(), 8, init=text()[:8], n_steps=2, swap_size=3),
        "sweep": lambda: sweep(text(), [3, 6], effort="low"),
    },
    "paper": {
        "greedy": lambda: fit(table(), 8, method="greedy", n_steps=5),
        "greedy, cosine, weights": lambda: fit(table(), 8, weights(1500), method="greedy", n_steps=3, metric="cosine"),
        "greedy, sample size": lambda: fit(table(), 8, method="greedy", n_steps=3, sample_size=300),
        "greedy, sparse rows": lambda: fit(text(), 4, method="greedy", n_steps=2),
        "greedy, sweep": lambda: sweep(table(), [3, 5], method="greedy", n_steps=2),
        "exhaustive, dask": lambda: fit(
            da.from_array(table(), (400, 5)), 5, method="exhaustive", n_steps=2, max_iter=3
        ),
        "approx-centers": lambda: fit(table(), 4, method="approx-centers", n_steps=2, max_candidates=64),
        "local_search, greedy": lambda: searched(table(), "greedy", metric="cosine"),
        "local_search, exhaustive": lambda: searched(text(), "exhaustive"),
        "local_search, approx-centers": lambda: searched(table(), "approx-centers"),
    },
    "lloyd": {
        "no search": lambda: fit(table(), 8, method="none"),
        "random starts": lambda: fit(table(), 4, method="none", init="random", n_init="auto", max_iter=5),
        "empty clusters": lambda: fit(table(), 4, method="none", init=table()[[0, 0, 0, 1]]),
        "predict": lambda: applied(table(), 8, scaling="standard"),
        "predict, screened": lambda: applied(wide(), 130, metric="cosine"),
        "predict, sparse rows": lambda: applied(text(), 8),
        "functions": lambda: functions(table(), sample_weight=weights(1500)),
        "functions, cosine, dask": lambda: functions(da.from_array(table(np.float32), (800, 5)), metric="cosine"),
        "functions, sparse rows": lambda: functions(text()),
    },
    "labels": {
        "equal sizes": lambda: fit(table(), 6, size_min=250, size_max=250, effort="low"),
        "most size, cosine": lambda: fit(table(), 6, size_max=280, metric="cosine", effort="low"),
        "approximate": lambda: fit(
            groups(4000, 24), 1500, method="none", init=first_rows, max_iter=1, assignment="approximate"
        ),
    },
    "stream": {
        "reduced": lambda: stream(np.split(table(), 6), 5, sample_size=200),
        "scaled, weights": lambda: stream(
            np.split(table(), 6), 5, sample_weight=weights(250), sample_size=200, scaling="standard"
        ),
        "cosine, sampled batches": lambda: stream(np.split(table(), 2), 5, sample_size=100, metric="cosine"),
        "dask": lambda: stream([da.from_array(table(), (400, 5))], 5),
        "sparse rows": lambda: stream([text()[:400], text()[400:]], 4, sample_size=200),
        "after a fit": lambda: stream([table()[:300]], 5, MultiSwapKMeans(5, random_state=0).fit(table())),
    },
}


def hash_of(search, case):
    digest = hashlib.sha256()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for value in CASES[search][case]():
            array = np.asarray(value)
            digest.update(f"{array.dtype.name}{array.shape}".encode())
            digest.update(array.tobytes())
    return digest.hexdigest()[:16]


def record_of(search):
    return Path(__file__).with_name(f"{search}.json")


if __name__ == "__main__":
    for search in sys.argv[1:]:
        hashes = {case: hash_of(search, case) for case in CASES[search]}
        record_of(search).write_text(json.dumps(hashes, indent=2) + "\n")
