"""Each row's several nearest centres, and approximate labels, beside faiss's flat and HNSW indexes of the centres.

python -m benchmarks.nearest ROWS.npy -k 32768

The rows should be shuffled. Centres are fitted to the first of them, and the others are labelled.
"""

import argparse
import functools
import pickle

import numpy as np

from benchmarks.common import BLAS, in_own_process, in_turns, machine, markdown, timed
from mskm_dask import MultiSwapKMeans

M = 4
HNSW_LINKS = 32
HNSW_WIDTHS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)


def cost(rows, centers, labels):
    return float(np.square(rows.astype(np.float64) - centers[labels]).sum())


def faiss_flat(rows, centers):
    """Seconds to build the index and find M centres."""
    import faiss

    def search():
        index = faiss.IndexFlatL2(centers.shape[1])
        index.add(centers)
        return index.search(rows, M)

    return in_turns(search, repeats=2)[0]


def faiss_hnsw(rows, centers, nearest, agreement):
    """Seconds to build and to search, and the agreement, at the least width that agrees as well as we do."""
    import faiss

    index = faiss.IndexHNSWFlat(centers.shape[1], HNSW_LINKS)
    building, _ = timed(functools.partial(index.add, centers))
    for width in HNSW_WIDTHS:
        index.hnsw.efSearch = width
        if np.mean(index.search(rows[:2000], 1)[1][:, 0] == nearest[:2000]) >= agreement:
            break
    searching, (_, found) = timed(functools.partial(index.search, rows, 1))
    return building, searching, float(np.mean(found[:, 0] == nearest))


def several_nearest(model, rows):
    exact = MultiSwapKMeans(len(model.cluster_centers_))
    exact.cluster_centers_ = model.cluster_centers_
    one, several = in_turns(lambda: exact.predict(rows), lambda: exact.nearest_centers(rows, M), repeats=2)
    flat = in_own_process(BLAS, faiss_flat, rows.astype(np.float32), model.cluster_centers_.astype(np.float32))
    lines = [("predict", one), (f"nearest_centers, m={M}", several), (f"faiss flat, m={M}", flat)]
    return markdown(("", "seconds", "× predict"), [(name, f"{s:.3f}", f"{s / one:.2f}") for name, s in lines])


def approximate_labels(model, rows):
    centers = model.cluster_centers_
    exact = MultiSwapKMeans(len(centers))
    exact.cluster_centers_ = centers
    nearest = exact.predict(rows)
    labels = model.predict(rows)
    agreement = float(np.mean(labels == nearest))
    excess = cost(rows, centers, labels) / cost(rows, centers, nearest) - 1
    all_centers, ours = in_turns(lambda: exact.predict(rows), lambda: model.predict(rows), repeats=2)
    afresh = pickle.loads(pickle.dumps(model))  # it has no index yet
    with_building, _ = timed(lambda: afresh.predict(rows))
    as_floats = (rows.astype(np.float32), centers.astype(np.float32))
    building, searching, their_agreement = in_own_process(BLAS, faiss_hnsw, *as_floats, nearest, agreement)
    lines = [
        ("exact", all_centers, 1),
        ("approximate", ours, agreement),
        ("approximate, with building", with_building, agreement),
        ("faiss HNSW", searching, their_agreement),
        ("faiss HNSW, with building", building + searching, their_agreement),
    ]
    table = [(name, f"{s:.3f}", f"{all_centers / s:.1f}", f"{share:.2%}") for name, s, share in lines]
    summary = f"Approximate labels cost {excess:.3%} more. On the fitted rows, {model.label_agreement_:.2%} agreed.\n"
    return markdown(("", "seconds", "times as fast", "agreement"), table) + summary


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="a .npy file of rows")
    parser.add_argument("-k", type=int, default=16_384)
    parser.add_argument("--fitted", type=int, default=90_000, help="rows to fit the centres to")
    parser.add_argument("--labelled", type=int, default=20_000, help="further rows to label")
    parser.add_argument("--centers", help="a .npy file of centres, in place of the search")
    parser.add_argument("--only", choices=("several", "approximate"))
    arguments = parser.parse_args()
    data = np.load(arguments.file, mmap_mode="r")
    rows = np.array(data[arguments.fitted : arguments.fitted + arguments.labelled])
    model = MultiSwapKMeans(arguments.k, effort="low", assignment="approximate", random_state=0)
    if arguments.centers:
        model.set_params(init=np.load(arguments.centers), method="none", max_iter=0)
    model.fit(np.array(data[: arguments.fitted]))
    print(f"{machine()}\n{len(rows):,} × {rows.shape[1]} rows, k={arguments.k:,}\n")
    if arguments.only != "approximate":
        print(several_nearest(model, rows))
    if arguments.only != "several":
        print(approximate_labels(model, rows))


if __name__ == "__main__":
    main()
