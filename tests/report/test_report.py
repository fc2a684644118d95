import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.spatial

from mskm_dask import MultiSwapKMeans, open_data
from tests import oracle


def report(X, k, **options):
    model = MultiSwapKMeans(k, random_state=0, **options).fit(X)
    model.save("run", overwrite=True)
    return model, Path("run/report.html").read_text(encoding="utf-8")


def clusters(page):
    """The cells of each row, by cluster."""
    table = page[page.index("<tbody>") : page.index("</template>")]
    rows = [re.findall("<td>(.*?)</td>", row) for row in table.split("<tr>")[1:]]
    return {int(row[0]): row[1:] for row in rows}


def items(cell):
    return list(map(unescape, re.findall("<i>(.*?)</i>", cell)))


def doubts(page):
    return " ".join(re.findall('<p class="warning">(.*?)</p>', page))


def test_the_table_tells_the_truth_and_keeps_text_as_text():
    names, rng = ["a", "<b>&amp;", "c", "d"], np.random.default_rng(0)
    X = np.diag([10, 20, -30, 40])[np.arange(400) % 4] + rng.normal(size=(400, 4))
    ids = [f"</template><script>alert({i})</script>" for i in range(400)]
    model, page = report(open_data(pd.DataFrame(X, columns=names).assign(id=ids), id_column="id"), 4)
    centers, labels = model.cluster_centers_, model.labels_
    between, squares = oracle.squared(centers, centers) + np.diag([np.inf] * 4), oracle.squared(X, centers).min(axis=1)
    assert page.count("<script") == page.count("</template>") == 1
    assert len(clusters(page)) == 4
    for c, (size, share, spread, nearest, marks, exemplars) in clusters(page).items():
        assert int(size) == (labels == c).sum()
        assert float(share[:-1]) == pytest.approx(100 * squares[labels == c].sum() / squares.sum(), rel=0.01)
        assert float(spread) == pytest.approx(squares[labels == c].mean() ** 0.5, rel=0.01)
        assert nearest == f"{between[c].argmin()} at {between[c].min() ** 0.5:.3g}"
        j = np.abs(centers[c]).argmax()
        assert items(marks)[0].startswith(f"{names[j]} = {centers[c, j]:.3g} ({np.sign(centers[c, j]) * 1.7:+}")
        assert items(exemplars) == [ids[i] for i in model.exemplars_[c]]
    assert not doubts(page)


def test_sparse_rows_show_their_top_terms():
    rng, topics = np.random.default_rng(0), np.arange(600) % 3
    X = (rng.random((600, 300)) < 0.01) * 0.3
    X[:, 0], X[np.arange(600), 10 + topics] = 2, 1
    model, page = report(scipy.sparse.csr_array(X), 3, metric="cosine")
    assert [items(clusters(page)[c][4])[0] for c in model.labels_[:3]] == ["x10", "x11", "x12"]
    model.feature_names_in_ = [f"term {j}" for j in range(300)]
    model.save("named")
    assert "<i>term 10</i>" in Path("named/report.html").read_text(encoding="utf-8")


def test_embeddings_lead_with_sizes_and_exemplars():
    page = report(oracle.blobs(500, 128), 5)[1]
    assert re.findall("<h2>(.*?)</h2>", page)[:3] == ["Cluster sizes and costs", "Clusters", "Projection"]
    assert "<h2>Centres" not in page
    assert {len(row) for row in clusters(page).values()} == {5}


@pytest.mark.parametrize(
    ("column", "scaling", "said"),
    [
        (lambda rng: rng.normal(size=3000) * 1e4, None, "“extra”, decides nearly all the cost"),
        (lambda rng: rng.normal(size=3000) * 1e4, "standard", None),
        (lambda rng: rng.normal(size=3000) + np.arange(3000) % 2 * 1e3, None, None),
        (lambda rng: np.arange(3000) ** 2, "minmax", "“extra” looks like an id"),
        (lambda rng: rng.permutation(3000) + 10**6, "standard", "“extra” looks like an id"),
        (lambda rng: rng.integers(100, size=3000), "standard", None),
        (lambda rng: (rng.normal(size=3000) * 1e9).round(), "standard", None),
        (lambda rng: np.r_[1e6, 2e6, 3e6, np.zeros(2997)], None, "holds nearly everything: 99.9%"),
    ],
)
@pytest.mark.filterwarnings("ignore:Column")
def test_it_says_what_looks_wrong_and_nothing_else(column, scaling, said):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc")).assign(extra=column(rng))
    found = doubts(report(frame, 4, scaling=scaling)[1])
    assert said in found if said else not found


def test_ten_thousand_clusters_with_long_names_stay_under_5_mb():
    X = np.random.default_rng(0).normal(size=(50_000, 6)).astype("f4")
    frame = pd.DataFrame(X, columns=[f"{'<名>' * 40}{j}" for j in range(6)])
    frame["url"] = [f"https://example.org/{'&é' * 50}/{i}" for i in range(len(X))]
    page = report(open_data(frame, id_column="url"), 10_000, init=X[:10_000], method="none", max_iter=0)[1]
    nearest = scipy.spatial.KDTree(X[:10_000]).query(X[:10_000], 2)[1][:, 1]
    assert len(page.encode()) < 5e6
    assert {c: int(row[3].split()[0]) for c, row in clusters(page).items()} == dict(enumerate(nearest))
