"""Cut embeddings into shards of equal size, so that similar documents share a shard, and route new ones."""

import numpy as np

from mskm_dask import MultiSwapKMeans

rng = np.random.default_rng(0)
topics = rng.normal(size=(40, 32))
popularity = rng.dirichlet(np.ones(40))
embeddings = (topics[rng.choice(40, 12_000, p=popularity)] + rng.normal(size=(12_000, 32))).astype(np.float32)
documents = embeddings[:8_000]
later = embeddings[8_000:]

model = MultiSwapKMeans(8, metric="cosine", size_min="1x", size_max="1x", random_state=0).fit(documents)
print("Shard sizes:", np.bincount(model.labels_).tolist())
print(f"{model.label_agreement_:.0%} of the documents are in their nearest shard")

print("New documents by nearest centre:", np.bincount(model.predict(later)).tolist())
print("New documents by price:         ", np.bincount(model.predict(later, balanced=True)).tolist())
