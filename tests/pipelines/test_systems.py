"""The command line on Windows and macOS, as far as it can be tried anywhere."""

import io
import os
import runpy
import sys
import tomllib
from pathlib import Path

import pytest

from pipelines import hints, paths, shell, yaml_file
from pipelines.cli import main
from tests.conftest import ROOT


@pytest.mark.parametrize(
    ("word", "in_cmd", "in_powershell"),
    [
        (r"runs\x", r"runs\x", r"runs\x"),
        ("my runs\\", r'"my runs\\"', r"'my runs\'"),
        ("a,b", "a,b", "'a,b'"),
        ("it's $5 & up", '"it\'s $5 & up"', "'it''s $5 & up'"),
        ('12" wide', '"12"" wide"', "'12\" wide'"),
        ("%PATH%", "^%PATH^%", "%PATH%"),
    ],
)
def test_words_are_quoted_for_the_shells_of_windows(monkeypatch, word, in_cmd, in_powershell):
    for name, expected in (("cmd", in_cmd), ("powershell", in_powershell)):
        monkeypatch.setattr(shell, "current", lambda name=name: name)
        assert shell.quote(word) == expected


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("data/wines.csv.gz", "wines"),
        ("train-*-of-2.parquet", "train-_-of-2"),
        ("shards/*.parquet", "run"),
        ("aux.csv", "_aux"),
        ("s3://bucket/12:30 .csv", "12_30_"),
    ],
)
def test_a_run_is_named_as_every_system_allows(source, name):
    assert paths.named_after(source) == name


@pytest.mark.parametrize("written", [r"C:\new\t.csv", r"'C:\new\t.csv'", r'"C:\new\t.csv"', r'"C:\\new\\t.csv"'])
def test_a_windows_path_in_a_config_keeps_its_backslashes(written):
    assert yaml_file.parse(f"a: {written}\nb: [{written}]", "c") == {"a": r"C:\new\t.csv", "b": [r"C:\new\t.csv"]}


@pytest.mark.parametrize(
    ("written", "advice"),
    [(r'"data\new.csv"', "single quotes"), (r'"data\x.csv"', "single quotes"), ("*.csv", "quotes")],
)
def test_a_path_that_yaml_would_misread_is_refused(mskm, written, advice):
    Path("c.yaml").write_text(f"data:\n  source: {written}\nn_clusters: 2\noutput: run\n")
    assert advice in mskm("cluster", "c.yaml", code=2)


def test_globs_of_configs_are_expanded_here(mskm):
    for name in ("a", "b"):
        Path(f"{name}.yaml").write_text(f"experiment: lloyd\ndatasets: cod-rna\noutput: x\n{'seed: x' * (name == 'b')}")
    assert "b.yaml: seed" in mskm("experiment", "*.yaml", code=2)


def test_a_console_that_is_not_utf_8(monkeypatch, table):
    table.rename(columns={"id": "番号"}).to_csv("x.csv", index=False)
    console = io.TextIOWrapper(io.BytesIO(), "cp437")
    monkeypatch.setattr(sys, "stdout", console)
    assert main(["cluster", "x.csv", "-k", "2", "--no-report"]) == 0
    assert b"\\u756a\\u53f7" in console.buffer.getvalue()
    assert 'data.drop=["\\u756a\\u53f7"]' in hints.rewrite("`drop=['番号']`").replace('""', '"')


def test_an_old_python_is_told_so_before_anything_is_installed(monkeypatch):
    required = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["requires-python"]
    monkeypatch.setenv("VENV", os.path.abspath("venv"))
    monkeypatch.setattr(sys, "argv", ["do.py", "run"])
    with monkeypatch.context() as old:
        old.setattr(sys, "version_info", (3, 9, 0))
        with pytest.raises(SystemExit, match=f"Python {required.removeprefix('>=')} or later"):
            runpy.run_path(str(ROOT / "do.py"), run_name="__main__")
    assert not os.listdir()


def test_a_failed_install_leaves_no_environment_and_spares_other_folders(monkeypatch):
    tasks = runpy.run_path(str(ROOT / ".ci/tasks.py"))["main"].__globals__

    def only_venv_succeeds(*command, quiet=False):
        if "venv" not in command:
            return 1
        Path("venv").mkdir()
        return 0

    monkeypatch.setitem(tasks, "_call", only_venv_succeeds)
    monkeypatch.setenv("VENV", os.path.abspath("venv"))
    assert tasks["main"](["run"], (3, 11)) == 1
    assert not os.listdir()
    Path("venv/mine").mkdir(parents=True)
    assert tasks["main"](["run"], (3, 11)) == 1
    assert Path("venv/mine").exists()
