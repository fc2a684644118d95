"""From a folder of embedding shards to a label for each document, by cosine."""

from pathlib import Path

import numpy as np
import pandas as pd

from mskm_dask import MultiSwapKMeans, open_data

# Stand-ins for a model's output: four Parquet shards, each with ids and a column of vectors.
rng, folder = np.random.default_rng(0), Path("runs/shards")
topics = rng.normal(size=(300, 128))
folder.mkdir(parents=True, exist_ok=True)
for shard in range(4):
    vectors = topics[rng.integers(300, size=5000)] + 0.5 * rng.normal(size=(5000, 128))
    frame = pd.DataFrame({"id": [f"doc-{shard}-{i}" for i in range(5000)], "embedding": list(vectors.astype("f4"))})
    frame.to_parquet(folder / f"part-{shard}.parquet")

# The shards are read in place. A folder of .npy files works the same way, without the ids.
model = MultiSwapKMeans(300, metric="cosine", random_state=0).fit(open_data(folder, id_column="id"))
model.save("runs/topics", overwrite=True)

labels = model.labels_.compute()
print(f"{len(labels):,} documents in {len(set(labels))} clusters; mean cosine {1 - model.inertia_ / len(labels):.2f}")
print("For a table of ids and labels: mskm export runs/topics -o labels.parquet")
