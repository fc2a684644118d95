"""A (band, y, x) image with a cloud, to a (y, x) map of labels. The report shows the map."""

import numpy as np
import xarray as xr

from mskm_dask import MultiSwapKMeans

rng = np.random.default_rng(0)
y, x = np.mgrid[:300, :400]
cover = np.digitize(np.sin(x / 45) + np.cos(y / 35 + x / 120), [-0.9, 0, 0.9])
spectra = rng.uniform(0, 1, (4, 4))
image = xr.DataArray(
    spectra[:, cover] + rng.normal(0, 0.04, (4, 300, 400)),
    coords={"band": ["blue", "green", "red", "infrared"], "y": 30.0 * y[:, 0], "x": 30.0 * x[0]},
    dims=("band", "y", "x"),
)
image = image.where(np.hypot(x - 280, y - 100) > 60).chunk(y=100)

model = MultiSwapKMeans(4, feature_dim="band", nan_policy="omit", random_state=0).fit(image)
print(model.labels_)
print(f"{model.n_omitted_} pixels under the cloud have the label -1.")
model.save("runs/land-cover", overwrite=True)
print("Open runs/land-cover/report.html")
