"""Handing the centres to a faiss IVF index, which then needs no training. It needs `pip install faiss-cpu`.

This is for data that is too large for faiss's own k-means. Expect the same recall as with its centres.
"""

import faiss
import numpy as np

from mskm_dask import MultiSwapKMeans

rows = np.random.default_rng(0).normal(size=(10_000, 32)).astype(np.float32)  # or a file, a folder of shards, ...
model = MultiSwapKMeans(64, effort="low", random_state=0).fit(rows)

k, d = model.cluster_centers_.shape
quantizer = faiss.IndexFlatL2(d)
quantizer.add(model.cluster_centers_.astype(np.float32))
index = faiss.IndexIVFFlat(quantizer, d, k)
index.add(rows)

index.nprobe = 4
_, found = index.search(rows[:100], 1)
print(f"Queries that found their own row: {np.mean(found[:, 0] == np.arange(100)):.0%}")
