import re
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest

import mskm_dask
from pipelines import yaml_file
from pipelines.arguments import COMMANDS, make_parser
from pipelines.config import Config, keys
from pipelines.paper.trials import ExperimentConfig
from tests.conftest import ROOT

PRINTS = {
    "colour_quantisation": "Wrote runs/china-32.png",
    "distributed_cluster": "Identical centres: True",
    "embedding_shards": "20,000 documents in 300 clusters; mean cosine 0.90",
    "equal_shards": "Shard sizes: [1000, 1000, 1000, 1000, 1000, 1000, 1000, 1000]",
    "faiss_index": "found their own row: 100%",
    "near_duplicates": "Found 200 of the 200",
    "from_scikit_learn": "First labels",
    "larger_than_memory": "200000 200000 200000",
    "text_topics": "Top terms",
    "masked_image": "have the label -1",
}
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_runs(capsys, monkeypatch, path):
    if path.stem == "faiss_index":
        pytest.importorskip("faiss")
    monkeypatch.setattr("sys.argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert PRINTS[path.stem] in capsys.readouterr().out


def test_the_tutorial_runs(mskm, capsys):
    printed = ""
    for kind, block in re.findall(r"(?s)```(python|sh)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8")):
        if kind == "python":
            exec(block, {})
            printed += capsys.readouterr().out
        else:
            for line in block.splitlines():
                mskm(*shlex.split(line)[1:])
    assert Path("runs/wines/report.html").exists()
    assert list(pd.read_csv("new-labels.csv")) == ["bottle", "label", "distance"]
    assert str(pd.read_csv("new-labels.csv")["label"].to_numpy()) in printed
    cellar = mskm_dask.load("runs/cellar")
    assert "colour_deep" in cellar.feature_names_in_
    assert len(cellar.labels_) == len(pd.read_csv("cellar.csv"))


def tabled_keys(page):
    return dict(re.findall(r"(?m)^\| `([a-z_.]+)` \| ([^|]*) \|", (ROOT / "docs" / page).read_text(encoding="utf-8")))


def test_the_config_reference_has_the_keys_and_defaults_of_the_schema():
    documented, leaves = (
        tabled_keys("configuration.md"),
        {key for key in keys(Config) if not any(k.startswith(f"{key}.") for k in keys(Config))},
    )
    assert set(documented) == leaves
    values = Config(data={"source": "x"}, n_clusters=1, output="x").model_dump()
    for key in leaves - {"data.source", "n_clusters", "output"}:
        section, _, name = key.rpartition(".")
        assert yaml_file.parse(documented[key].strip("`"), key) == (values[section] if section else values)[name], key


def test_the_experiment_keys_are_documented():
    assert set(tabled_keys("paper.md")) == set(ExperimentConfig.model_fields)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented(command):
    section = (ROOT / "docs/commands.md").read_text(encoding="utf-8").split(f"## mskm {command}\n")[1].split("\n## ")[0]
    flags = set(re.findall(r"--[a-z-]+", make_parser(command).format_help().split("options:")[1])) - {"--help"}
    assert flags <= set(re.findall(r"--[a-z-]+", section))


def test_every_public_name_is_documented():
    page = (ROOT / "docs/library.md").read_text(encoding="utf-8")
    assert [
        name for name in [*mskm_dask.__all__, *mskm_dask.MultiSwapKMeans().get_params()] if f"`{name}" not in page
    ] == []


def test_every_public_name_has_a_docstring():
    model = mskm_dask.MultiSwapKMeans
    names = [getattr(mskm_dask, name) for name in mskm_dask.__all__ if name != "__version__"]
    names += [value for name, value in vars(model).items() if callable(value) and not name.startswith("_")]
    assert [value for value in names if not value.__doc__] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
