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


def e_means(epochs, rows, k, seed, **options):
    """e-means (Bessa and others, 2026). The labels of its last epoch are not those of its centres, so it assigns."""
    from faiss.contrib.e_means import NumpyEmeans

    model = NumpyEmeans(rows.shape[1], k, nepochs=epochs, seed=seed, **options)
    centers, _ = model.train(rows)
    model.assign(rows)
    return centers


def super_kmeans(rows, k, seed):
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, rows.shape[1], seed=seed)
    centers = model.train(rows)
    model.assign(rows, centers)
    return centers


EFFORTS = ("low", "normal", "high")
OURS = {f"mskm-dask {effort}": partial(ours, effort) for effort in EFFORTS}
E_MEANS = {f"e-means {epochs} epochs": partial(e_means, epochs) for epochs in (2, 5, 15)}
PEERS = {
    **E_MEANS,
    "scikit-learn": partial(like_sklearn, "sklearn.cluster", "KMeans"),
    "scikit-learn n_init=10": partial(like_sklearn, "sklearn.cluster", "KMeans", n_init=10),
    "MiniBatchKMeans": partial(like_sklearn, "sklearn.cluster", "MiniBatchKMeans"),
    "scikit-learn-intelex": partial(like_sklearn, "sklearnex.cluster", "KMeans"),
    "fastkmeanspp": partial(like_sklearn, "fastkmeanspp", "KMeans"),
    "faiss": faiss_default,
    "bkmeans": partial(like_sklearn, "bkmeans", "BKMeans"),
    "dask-ml": partial(like_sklearn, "dask_ml.cluster", "KMeans"),
}
