"""Finding near-duplicate embeddings without comparing every pair: only rows that share a nearby cluster meet."""

import numpy as np
import pandas as pd

from mskm_dask import MultiSwapKMeans

# Stand-ins for embeddings. The last 200 rows are slightly changed copies of the first 200.
rng = np.random.default_rng(0)
rows = rng.normal(size=(5000, 32))
rows = np.vstack([rows, rows[:200] + 0.1 * rng.normal(size=(200, 32))])
rows /= np.linalg.norm(rows, axis=1, keepdims=True)

model = MultiSwapKMeans(100, metric="cosine", effort="low", random_state=0).fit(rows)

# Two close rows can fall on either side of a border, so each row is listed under its three nearest centres.
_, labels = model.nearest_centers(rows, 3)
listed = pd.DataFrame({"row": np.arange(len(rows)).repeat(3), "cluster": labels.ravel()})

pairs = set()
for _, group in listed.groupby("cluster"):
    members = group["row"].to_numpy()
    cosines = rows[members] @ rows[members].T
    first, second = np.nonzero(np.triu(cosines > 0.95, 1))
    pairs.update(zip(members[first], members[second], strict=True))

together = sum(labels[a, 0] == labels[b, 0] for a, b in pairs)
print(f"Found {len(pairs)} of the 200 copies. The nearest cluster alone would have given {together}.")
