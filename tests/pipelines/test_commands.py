import csv
import dataclasses
import functools
import http.server
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from mskm_dask import MultiSwapKMeans, load
from pipelines import datasets
from tests import oracle
from tests.conftest import ROOT

X = oracle.blobs(300, 3)
CONFIG = "data: {source: x.csv}\nn_clusters: 5\noutput: run\n"
RNA = (ROOT / "configs/rna.yaml", "--set", "search.n_steps=2")


@pytest.fixture(autouse=True)
def frame(_own_folders):
    made = pd.DataFrame(X, columns=["a", "=b", "<i>c</i>"]).assign(who=["=1+1", "-2", "007", "@x", "a,b"] * 60)
    made.to_csv("x.csv", index=False)
    return made


def test_the_command_and_the_estimator_agree(mskm):
    printed = mskm("cluster", "x.csv", "-k", 5, "-o", "run", "--scaling", "minmax", "--seed", 3)
    assert "300 rows and 3 features" in printed
    assert "Left out: who" in printed
    model, result, summary = (
        MultiSwapKMeans(5, scaling="minmax", random_state=3).fit(X),
        oracle.result("run"),
        oracle.summary("run"),
    )
    np.testing.assert_array_equal(result["centers"], model.cluster_centers_)
    np.testing.assert_array_equal(result["labels"], model.labels_)
    np.testing.assert_array_equal(result["cluster_sizes"], np.bincount(model.labels_))
    assert (
        summary["cost"]
        == model.inertia_
        == result["cost_history"][-1]
        == pytest.approx(float(result["cluster_costs"].sum()))
    )
    assert result["feature"].values.tolist() == ["a", "=b", "<i>c</i>"]
    assert load("run").get_params() == model.get_params()
    Path("again.yaml").write_text(yaml.safe_dump(summary["config"]))
    mskm("cluster", "again.yaml", "-o", "again")
    oracle.assert_same_run("run", "again")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_as_people_save_them(mskm, encoding):
    Path("c.yaml").write_bytes(
        (CONFIG + "lloyd:\n  tol: 1e-3\nsearch:\nscaling:\nexport:\n").replace("\n", "\r\n").encode(encoding)
    )
    mskm("cluster", "c.yaml", "--set", "search.swap_size=2", "seed=010")
    config = oracle.summary("run")["config"]
    assert (config["lloyd"]["tol"], config["search"]["swap_size"], config["seed"]) == (1e-3, 2, 10)


BOMB = "a: &a [1,1,1,1,1,1,1]\n" + "".join(
    f"{b}: &{b} [{f'*{a},' * 7}]\n" for a, b in zip("abcdefg", "bcdefgh", strict=True)
)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("search: {swapsize: 3}", "search.swapsize: unknown key. Did you mean 'search.swap_size'?"),
        ("nan_policy: omit", "Did you mean 'data.nan_policy'?"),
        ("seed: true", "seed: should be a number"),
        ("compute: {memory_limit: lots}", "compute.memory_limit"),
        ("compute: {scheduler: thread}", "Did you mean 'threads'?"),
        ("n_clusters: 6", "line 4: the key 'n_clusters' is given twice"),
        ("search:\n\tmethod: none", "line 5"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("seed: " + "[" * 5000, "levels of nesting"),
        ("#" * 300_000, "larger than the limit"),
        (BOMB, "aliases expand"),
        ("seed: &a [*a]", "aliases expand"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_config_is_named(mskm, extra, message):
    Path("c.yaml").write_text(CONFIG + extra)
    printed = mskm("cluster", "c.yaml", code=2)
    assert "c.yaml" in printed
    assert message in printed


def test_bad_input_leaves_nothing_behind(mskm):
    assert "n_samples=300" in mskm("cluster", "x.csv", "-k", 301, "-o", "run", code=2)
    assert "gone.csv: no such file" in mskm("cluster", "gone.csv", "-k", 3, "-o", "run", code=2)
    assert not [path for path in Path().glob("*run*") if path.is_dir()]


def test_a_dry_run_writes_nothing(mskm):
    assert "streamed" in mskm("cluster", "x.csv", "-k", 5, "--dry-run", "--set", "compute.memory_limit=1kB")
    assert [path.name for path in Path().iterdir()] == ["x.csv"]


def test_help_imports_nothing_heavy(spawn):
    output = spawn("-X", "importtime", "-m", "pipelines.cluster", "--help").communicate()[0]
    assert "--dry-run" in output
    assert "numpy" not in output


def test_without_files_rna_runs_on_a_stand_in_and_says_so(mskm):
    printed = mskm("cluster", *RNA)
    assert printed.count("STAND-IN") == printed.count("--download") == 2
    summary = oracle.summary("runs/rna-stand-in")
    assert (summary["stand_in"], summary["n_rows"], summary["n_features"]) == (True, 488_565, 8)
    assert [stage["name"] for stage in summary["stages"]] == ["ingest", "scale", "seed", "search", "lloyd", "write"]
    assert "--download" in mskm("cluster", *RNA, "data.stand_in=false", code=2)
    assert "KDD Cup 2004" in mskm("cluster", ROOT / "configs/kdd-phy.yaml", code=2)


def test_download_fetches_what_is_missing_and_checks_it(mskm, monkeypatch):
    files = {"cod-rna": 40, "cod-rna.t": 60}
    monkeypatch.setitem(datasets.DATASETS, "cod-rna", dataclasses.replace(datasets.DATASETS["cod-rna"], files=files))
    Path("site").mkdir()
    text = [f"1 1:{i % 7} 8:{i}\n" for i in range(60)]
    Path("site/cod-rna").write_text("".join(text[:40]))
    Path("site/cod-rna.t").write_text("".join(text[:59]))
    with http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(http.server.SimpleHTTPRequestHandler, directory="site")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        command = ("cluster", *RNA, f"data.download_url=http://127.0.0.1:{server.server_port}", "--overwrite")
        assert "discarded" in mskm(*command, "--download", code=2)
        Path("site/cod-rna.t").write_text("".join(text))
        assert "40 of the paper's 100 rows" in mskm(*command)
        assert "100 of the paper's 100 rows" in mskm(*command, "--download")
        server.shutdown()
    assert not oracle.summary("runs/rna")["stand_in"]


@pytest.mark.parametrize(
    ("name", "file", "start", "d"),
    [("kdd-bio", "bio_train.dat", "7\t1\t0\t", 74), ("kdd-phy", "phy_test.dat", "7 ? ", 78)],
)
def test_kdd_files_are_read_as_distributed(mskm, name, file, start, d):
    Path("data").mkdir()
    Path("data", file).write_text("".join(start + start[-1].join(map(str, row)) + " \n" for row in oracle.blobs(40, d)))
    mskm("cluster", ROOT / f"configs/{name}.yaml")
    assert oracle.summary(f"runs/{name}")["n_features"] == d


def test_exports_keep_order_and_ids_and_defuse_formulas(mskm, frame):
    mskm("cluster", "x.csv", "-k", 5, "-o", "run", "--id-column", "who", "--export", "csv")
    mskm("export", "run", "--labels", "l.parquet", "--centers", "c.parquet")
    result = oracle.result("run")
    assert pd.read_parquet("l.parquet").to_dict("list") == {
        "who": list(frame["who"]),
        "label": list(result["labels"].values),
    }
    np.testing.assert_array_equal(pd.read_parquet("c.parquet").iloc[:, 1:], result["centers"])
    rows = list(csv.reader(Path("run/labels.csv").read_text("utf-8").splitlines()))
    assert [row[0] for row in rows[:6]] == ["who", "'=1+1", "-2", "007", "'@x", "a,b"]
    assert list(pd.read_csv("run/centers.csv")) == ["cluster", "a", "'=b", "<i>c</i>"]
    assert "--overwrite" in mskm("export", "run", "--labels", "l.parquet", code=2)


def test_predict_matches_columns_by_name(mskm, frame):
    mskm("cluster", "x.csv", "-k", 5, "-o", "run", "--scaling", "standard", "--id-column", 3)
    expected = oracle.result("run")["labels"].values[:50]
    frame.iloc[:50, ::-1].assign(extra=1.5).to_parquet("new.parquet")
    mskm("predict", "run", "new.parquet", "-o", "out.csv")
    mskm("predict", "run", "new.parquet", "-o", "out.zarr")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["label"], expected)
    np.testing.assert_array_equal(xr.open_zarr("out.zarr")["labels"], expected)
    assert list(xr.open_zarr("out.zarr")["ids"].values) == list(frame["who"][:50])
    frame.drop(columns="a").to_csv("less.csv", index=False)
    assert "['a']" in mskm("predict", "run", "less.csv", "-o", "no.csv", code=2)


def test_an_ingested_store_gives_the_same_run(mskm):
    mskm("ingest", "x.csv", "-o", "x.zarr", "--id-column", "who")
    mskm("ingest", "x.zarr", "-o", "copy.zarr")
    for name in ("x.csv", "copy.zarr"):
        mskm("cluster", name, "-k", 5, "--id-column", "who")
    oracle.assert_same_run("runs/x", "runs/copy")
    xr.testing.assert_equal(oracle.result("runs/x")["ids"], oracle.result("runs/copy")["ids"])


def test_a_sweep_writes_a_model_for_each_k(mskm):
    assert "Suggested k: 5" in mskm("cluster", "x.csv", "-k", "3:9:2", "-o", "run")
    for k, cost in pd.read_csv("run/sweep.csv")[["k", "cost"]].itertuples(index=False):
        model = load(f"run/k-{k}")
        assert cost == pytest.approx(oracle.cost(X, model.cluster_centers_))
        np.testing.assert_array_equal(model.labels_, model.predict(X))
    oracle.assert_same_run("run", "run/k-5")
    assert "Choosing k" in Path("run/report.html").read_text("utf-8")
    mskm("cluster", "x.csv", "-k", "3,4", "-o", "run", "--overwrite")
    assert sorted(path.name for path in Path("run").glob("k-*")) == ["k-3", "k-4"]


def test_the_report_is_offline_escaped_and_optional(mskm):
    mskm("cluster", "x.csv", "-k", 2, "-o", "run")
    page = Path("run/report.html").read_text("utf-8")
    assert "&lt;i&gt;c" in page
    assert "<i>c</i>" not in page
    assert page.count("<script") == 1  # which sorts the table
    assert "://" not in page.replace("http://www.w3.org/2000/svg", "")
    mskm("cluster", "x.csv", "-k", 2, "-o", "bare", "--no-report")
    assert not Path("bare/report.html").exists()


def test_credentials_stay_out_of_the_run_folder(mskm):
    mskm("cluster", "x.csv", "-k", 2, "-o", "run", "--set", "data.storage_options.secret=hunter2")
    assert "hunter2" not in Path("run/summary.json").read_text("utf-8") + Path("run/report.html").read_text("utf-8")


def test_init_writes_a_shipped_config(mskm):
    mskm("init", "rna")
    assert Path("rna.yaml").read_text("utf-8") == RNA[0].read_text("utf-8")
    assert "--overwrite" in mskm("init", "rna", code=2)


def test_a_cosine_run_keeps_its_metric(mskm):
    X = oracle.blobs() * 10 ** np.random.default_rng(0).uniform(-2, 2, (600, 1))
    np.save("x.npy", X)
    mskm("cluster", "x.npy", "-k", 4, "--metric", "cosine", "-o", "run", "--no-report")
    model, units = load("run"), X / np.linalg.norm(X, axis=1, keepdims=True)
    gaps = 1 - units @ model.cluster_centers_.T
    assert (model.metric, oracle.result("run").attrs["metric"]) == ("cosine", "cosine")
    assert oracle.summary("run")["format_version"] > 1  # the last version that release 0.2.0 opens
    np.testing.assert_allclose(model.transform(X), gaps, atol=1e-12)
    np.testing.assert_allclose([model.inertia_, -model.score(X)], gaps.min(axis=1).sum())
    mskm("predict", "run", "x.npy", "-o", "labels.csv")
    assert list(pd.read_csv("labels.csv")["label"]) == list(gaps.argmin(axis=1))
    X[7] = 0
    np.save("x.npy", X)
    assert "no direction" in mskm("predict", "run", "x.npy", "-o", "other.csv", code=2)
