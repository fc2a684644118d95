"""A photograph in 32 colours. scikit-learn ships it (by danielbuechele, CC BY 2.0)."""

from pathlib import Path

import xarray as xr
from PIL import Image
from sklearn.datasets import load_sample_image

from mskm_dask import MultiSwapKMeans

photo = xr.DataArray(load_sample_image("china.jpg"), dims=("y", "x", "channel"))
model = MultiSwapKMeans(32, random_state=0).fit(photo)

Path("runs").mkdir(exist_ok=True)
Image.fromarray(model.cluster_centers_.round().astype("uint8")[model.labels_]).save("runs/china-32.png")
print(f"Wrote runs/china-32.png, with an error of {(model.inertia_ / photo.size) ** 0.5:.1f} levels of 255.")
