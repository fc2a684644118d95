"""What the commands print can be pasted, and does what it says."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mskm_dask import MultiSwapKMeans, load
from mskm_dask._errors import option
from pipelines import arguments, config_sources, hints, shell, yaml_file
from pipelines.config import Config, validate
from tests import oracle

CLUSTER = ("cluster", "x.csv", "-k", "3", "--no-report")


@pytest.fixture(autouse=True)
def _posix_shell(monkeypatch):
    monkeypatch.setattr(shell, "current", lambda: "posix")


@pytest.mark.parametrize(
    "words",
    [
        ("x.csv", "--drop", "id", "d"),
        ("--drop", "0,-3", "x.csv"),
        ("x.csv", "--columns", "a", "b, c", "--set", "seed=0", "lloyd.tol=0"),
        ("--columns", "1:2", "--columns", "b, c", "x.csv"),
    ],
)
def test_columns_are_chosen_as_people_type_them(mskm, table, words):
    printed = mskm("cluster", *words, "-k", 3, "--weight-column", "w", "--dry-run")
    assert "2 features: a, b, c\n" in printed


def test_a_number_that_is_no_position_is_a_name(mskm, table):
    table.rename(columns={"a": "1990"}).to_parquet("x.parquet")
    assert "2 features: 1990, d\n" in mskm("cluster", "x.parquet", "-k", 3, "--columns", 1990, 3, "--dry-run")


def test_column_flags_reach_the_fit(mskm, table):
    Path("c.yaml").write_text("data: {source: x.csv, drop: id}\nn_clusters: 3\noutput: run\nreport: false\n")
    mskm("cluster", "c.yaml", "--drop", "b, c", "--weight-column", "w")
    expected = MultiSwapKMeans(3, random_state=0).fit(table[["a", "d"]], sample_weight=table["w"])
    np.testing.assert_allclose(load("run").cluster_centers_, expected.cluster_centers_)
    np.savez("two.npz", other=np.ones((9, 5)), wanted=table[["a", "d"]])
    assert "--variable" in mskm("predict", "run", "two.npz", "-o", "l.csv", code=2)
    mskm("predict", "run", "two.npz", "-o", "l.csv", "--variable", "wanted")
    np.testing.assert_array_equal(pd.read_csv("l.csv")["label"], expected.labels_)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("drop", "data.drop", ["id"]),
        ("drop", "data.drop", ['it\'s `a` "name", $x', "-b", 3]),
        ("columns", "data.columns", ["0", "a b: c", "two\nlines"]),
        ("id_column", "data.id_column", "7"),
        ("variable", "data.variable", "obsm/X pca"),
        ("header", "data.header", False),
        ("delimiter", "data.delimiter", ","),
        ("delimiter", "data.delimiter", "\t"),
        ("missing", "data.missing", ["null", "?", -999]),
        ("cache_dir", "data.cache_dir", r"C:\new #1"),
        ("nan_policy", "data.nan_policy", "omit"),
        ("memory_limit", "compute.memory_limit", "8GB"),
        ("random_state", "seed", 4),
        ("sample_size", "search.sample_size", None),
    ],
)
def test_a_pasted_hint_sets_what_the_library_proposed(name, key, value):
    hints.use_flags_of("cluster")
    pasted = arguments.parse([*CLUSTER, *shlex.split(hints.rewrite(option(name, value)))])
    found = config_sources.settings(Config, {"data": {"source": "x.csv"}, "output": "run"}, pasted)
    for part in key.split("."):
        found = getattr(found, part)
    assert found == value


def test_abbreviations_keep_their_meaning_beside_newer_flags():
    assert arguments.parse([*CLUSTER, "--dr"]).dry_run
    parsed = vars(arguments.parse(["predict", "run", "x.csv", "-o", "y.csv", "--d", "--n", "omit"]))
    assert (parsed["distances"], parsed["data.nan_policy"]) == (True, "omit")


def test_a_hint_names_only_flags_of_its_command():
    hints.use_flags_of("ingest")
    assert hints.rewrite("`drop`, `header`, `scaling='none'` and `git lfs pull`") == (
        "--drop COLUMN, --set data.header=VALUE, --set scaling=none and `git lfs pull`"
    )


def test_an_unknown_flag_gets_its_config_key(capsys):
    with pytest.raises(SystemExit, match="2"):
        arguments.parse([*CLUSTER, "--delimiter", ";"])
    assert "--set 'data.delimiter=;'" in capsys.readouterr().err


def test_a_finished_run_says_what_it_found_and_what_comes_next(mskm, table):
    printed = mskm("cluster", "x.csv", "-k", "2,3", "--id-column", "id", "-o", "my runs/x")
    labels = oracle.result("my runs/x")["labels"].values
    sizes = re.findall(r"(?m)^ +\d+ +(\d+) +[\d.]+% *$", printed)
    assert list(map(int, sizes)) == list(np.bincount(labels))
    assert "[search, k=2]" in printed
    assert "[search, k=3]" in printed
    assert Path(re.search("Report: (.*)", printed)[1]).is_file()
    command = shlex.split(re.search("To export the labels: (.*)", printed)[1])
    mskm(*command[command.index("export") :])
    np.testing.assert_array_equal(pd.read_csv(command[-1])["label"], labels)


def test_many_sizes_are_summarised(mskm, table):
    printed = mskm("cluster", "x.csv", "-k", 40, "--method", "none", "--no-report", "-o", "run")
    sizes = np.bincount(oracle.result("run")["labels"])
    assert f"the 40 clusters have from {sizes.min()} to {sizes.max()} rows" in printed


def test_categories_and_gaps_are_shown_the_way(mskm, table):
    table.assign(a=table["a"].where(table["id"] != 5)).to_csv("x.csv", index=False)
    printed = mskm(*CLUSTER, code=2)
    for advice in ("OneHotEncoder", "SimpleImputer", "--nan-policy omit", "--drop"):
        assert advice in printed
    assert "`" not in printed


def test_a_run_with_ids_labels_an_array(mskm, table):
    mskm(*CLUSTER, "--id-column", "id", "--columns", "a", "-o", "run")
    np.save("new.npy", table[["a"]])
    assert "numbered instead" in mskm("predict", "run", "new.npy", "-o", "l.csv")
    np.testing.assert_array_equal(pd.read_csv("l.csv")["label"], oracle.result("run")["labels"])


def test_init_writes_a_config_for_the_data_at_hand(mskm, table):
    assert "cluster config.yaml" in mskm("init")
    assert "x.csv has 60 rows" in mskm("cluster", "config.yaml", "--dry-run")
    uncommented = re.sub(r"(?m)^( *)# (\w+:)", r"\1\2", Path("config.yaml").read_text())
    assert validate(Config, yaml_file.parse(uncommented, "c"), "c").data.nan_policy == "omit"
    Path("x.csv").rename("[a] #1.csv")
    mskm("init", "[a] #1.csv", "--overwrite")
    assert yaml_file.read(Path("config.yaml"))["data"]["source"] == "[a] #1.csv"
