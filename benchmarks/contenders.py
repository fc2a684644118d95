"""How each library is fitted. A contender takes (rows, k, seed), labels every row and returns centres."""

import importlib
from functools import partial

import numpy as np


def ours(effort, rows, k, seed, **options):
    from mskm_dask import MultiSwapKMeans

    return MultiSwapKMeans(k, effort=effort, random_state=seed, **options).fit(rows).cluster_centers_


def like_sklearn(module, name, rows, k, seed, **options):
    model = getattr(importlib.import_module(module), name)(n_clusters=k, random_state=seed, **options)
    model.fit(rows)
    return np.asarray(model.cluster_centers_)


def faiss_default(rows, k, seed, **options):
    import faiss

    model = faiss.Kmeans(rows.shape[1], k, seed=seed, **options)
    model.train(rows)
    model.assign(rows)
    return model.centroids


def super_kmeans(rows, k, seed):
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, rows.shape[1], seed=seed)
    centers = model.train(rows)
    model.assign(rows, centers)
    return centers


EFFORTS = ("low", "normal", "high")
OURS = {f"mskm-dask {effort}": partial(ours, effort) for effort in EFFORTS}
PEERS = {
    "scikit-learn": partial(like_sklearn, "sklearn.cluster", "KMeans"),
    "scikit-learn n_init=10": partial(like_sklearn, "sklearn.cluster", "KMeans", n_init=10),
    "MiniBatchKMeans": partial(like_sklearn, "sklearn.cluster", "MiniBatchKMeans"),
    "scikit-learn-intelex": partial(like_sklearn, "sklearnex.cluster", "KMeans"),
    "fastkmeanspp": partial(like_sklearn, "fastkmeanspp", "KMeans"),
    "faiss": faiss_default,
    "bkmeans": partial(like_sklearn, "bkmeans", "BKMeans"),
    "dask-ml": partial(like_sklearn, "dask_ml.cluster", "KMeans"),
}
