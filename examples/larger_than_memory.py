"""A zarr store four times the memory limit. It is streamed, and its labels are written chunk by chunk."""

import dask
import dask.array as da
import numpy as np
import xarray as xr

from mskm_dask import MultiSwapKMeans

rng = np.random.default_rng(0)
means = da.from_array(rng.normal(0, 5, (20, 8)).astype("f4"))
noise = da.random.default_rng(0).standard_normal((4_000_000, 8), chunks=(250_000, 8), dtype="f4")
(noise + da.repeat(means, 200_000, axis=0)).rechunk(noise.chunks).to_zarr("runs/points.zarr", mode="w")

with dask.config.set({"mskm.memory_limit": "32MB"}):
    model = MultiSwapKMeans(20, verbose=1, random_state=0).fit("runs/points.zarr")
    print("The labels are lazy:", model.labels_)
    model.save("runs/streamed", overwrite=True)

print("Cluster sizes:", xr.open_zarr("runs/streamed/result.zarr")["cluster_sizes"].values)
