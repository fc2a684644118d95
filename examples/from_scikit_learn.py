"""Moving from scikit-learn: change the class, and keep the rest."""

from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mskm_dask import MultiSwapKMeans, load

X, _ = make_blobs(20_000, n_features=3, centers=60, cluster_std=0.5, random_state=0)

for model in (KMeans(60, n_init=10, random_state=0), MultiSwapKMeans(60, random_state=0)):
    make_pipeline(StandardScaler(), model).fit(X)
    print(f"{type(model).__name__}: cost {model.inertia_:.1f}")

# Scaling is built in too, which spares a copy of the data. A run folder takes the place of a pickle.
MultiSwapKMeans(60, scaling="standard", random_state=0).fit(X).save("runs/blobs", overwrite=True)
print("First labels:", load("runs/blobs").predict(X[:5]))
