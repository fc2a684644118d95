"""The paper's data sets by name: where their files are, how to fetch them, and a stand-in for cod-rna."""

import dataclasses
import http.client
import os
import shutil
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mskm_dask._api import InputError, ReadOptions, Source, atomic, cache_root, open_source, redacted
from pipelines.config import Data
from pipelines.terminal import say


@dataclass(frozen=True)
class Dataset:
    files: dict[str, int]  # with their rows
    n_features: int
    home: str
    drop: tuple[int, ...] = ()
    downloadable: bool = False

    @property
    def n_rows(self) -> int:
        return sum(self.files.values())


_KDD = "the KDD Cup 2004 page, https://www.kdd.org/kdd-cup/view/kdd-cup-2004/Data"
DATASETS = {
    "cod-rna": Dataset(
        {"cod-rna": 59_535, "cod-rna.t": 271_617, "cod-rna.r": 157_413},
        8,
        "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/",
        downloadable=True,
    ),
    "kdd-bio": Dataset({"bio_train.dat": 145_751}, 74, _KDD, drop=(0, 1, 2)),
    "kdd-phy": Dataset({"phy_test.dat": 100_000}, 78, _KDD, drop=(0, 1)),
}
_RNA_LOW = np.array([-1868, 67, 0.105263, 0.107692, 0.0833333, 0.105263, 0.107692, 0.0833333])
_RNA_HIGH = np.array([0, 133, 0.478873, 0.42029, 0.361538, 0.478873, 0.42029, 0.361538])


def data_folder() -> Path:
    return Path(os.environ.get("MSKM_DATA_DIR") or cache_root() / "data").expanduser()


def _find(name: str) -> Path | None:
    return next(
        (path for end in ("", ".gz", ".bz2", ".xz") if (path := data_folder() / f"{name}{end}").is_file()), None
    )


def files_of(name: str) -> list[Path]:
    """Those of a data set that are there."""
    return [path for path in map(_find, DATASETS[name].files) if path]


def _download(name: str, dataset: Dataset, base: str) -> None:
    """Mirrors differ in their bytes, so a file is checked by its rows and columns."""
    url = f"{base.rstrip('/')}/{name}"
    say(f"Downloading {url}")
    with atomic.exclusive(data_folder() / name, wait=True), atomic.new_file(data_folder() / name) as partial:
        try:
            with urllib.request.urlopen(url, timeout=30) as response, partial.open("wb") as file:
                shutil.copyfileobj(response, file)
            shape = open_source(partial, ReadOptions(format="libsvm", dry_run=True)).rows.shape
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise InputError(f"The download of {url} failed: {error}") from None
        if shape != (wanted := (dataset.files[name], dataset.n_features)):
            raise InputError(
                f"The download of {url} has {shape} rows and columns instead of {wanted}, and was discarded."
            )


def _stand_in(dataset: Dataset) -> Source:
    """Overlapping blobs with the shape and the column ranges of cod-rna."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40, 8))[rng.integers(40, size=dataset.n_rows)] + rng.normal(0, 0.6, (dataset.n_rows, 8))
    rows = _RNA_LOW + (rows - rows.min(axis=0)) / np.ptp(rows, axis=0) * (_RNA_HIGH - _RNA_LOW)
    return Source(rows, "a generated stand-in for cod-rna", tuple(f"f{j}" for j in range(1, 9)), in_memory=True)


def needs_stand_in(data: Data, *, download: bool = False) -> bool:
    """Fetch the missing files if asked to. Then, whether there are none and the config allows a stand-in."""
    if data.dataset is None:
        return False
    dataset = DATASETS[data.dataset]
    for name in dataset.files if download and dataset.downloadable else ():
        if not _find(name):
            _download(name, dataset, data.download_url or dataset.home)
    if files_of(data.dataset):
        return False
    if data.stand_in and data.dataset == "cod-rna":
        return True
    how = "Add --download to fetch them from" if dataset.downloadable else "Get it from"
    raise InputError(
        f"{data.dataset}: {', '.join(dataset.files)} not found in {data_folder()}. {how} {dataset.home}, "
        "or point MSKM_DATA_DIR to the folder that has the data."
    )


def open_config_data(data: Data, *, dry_run: bool = False) -> Source:
    options = dataclasses.replace(data.read_options(), dry_run=dry_run)
    if data.dataset is None:
        source = open_source(data.source, options)
        return dataclasses.replace(source, name=redacted(source.name))
    dataset = DATASETS[data.dataset]
    if needs_stand_in(data):
        return open_source(_stand_in(dataset), options)
    paths = files_of(data.dataset)
    if dataset.drop:
        options = dataclasses.replace(options, drop=[*dataset.drop, *options.drop], header=False)
    source, names = open_source(paths, options), ", ".join(path.name for path in paths)
    say(f"{data.dataset}: {source.n_rows:,} of the paper's {dataset.n_rows:,} rows, from {names}.")
    return dataclasses.replace(source, name=data.dataset)
