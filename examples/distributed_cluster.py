"""The library runs on the active client. Open the printed link to watch; the answer is that of a laptop."""

import dask.array as da
import numpy as np
from distributed import Client

from mskm_dask import MultiSwapKMeans

if __name__ == "__main__":  # workers import this file
    X = da.random.default_rng(0).random((2_000_000, 6), chunks=(250_000, 6))
    model = MultiSwapKMeans(12, random_state=0)
    on_threads = model.fit(X).cluster_centers_

    # For a running cluster: Client("tcp://scheduler:8786")
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        print("Dashboard:", client.dashboard_link)
        on_workers = model.fit(X).cluster_centers_
    print("Identical centres:", np.array_equal(on_threads, on_workers))
