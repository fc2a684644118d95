"""`mskm init`: a config to start from."""

import os
import re
from argparse import Namespace
from pathlib import Path

from mskm_dask._api import InputError, Place, is_url, nearest_hint, outputs, redacted
from pipelines import config_sources, overlap, paths, shell, targets, yaml_file
from pipelines.terminal import say

_DATA_FILE = re.compile(r"(?i)[^._~].*\.(csv|tsv|parquet|jsonl|arrow|xlsx|npy|npz|zarr|h5ad|arff)(\.gz)?")
_PLACEHOLDER = "data.csv"
_TEMPLATE = """\
# A config for mskm cluster. To use a line that is commented out, remove its first "# ".
data:
  source: {source}  # a file, folder, glob or URL, from where the command is run
  # columns: [age, income]  # the features; by default, all numeric columns
  # drop: [zip_code]  # or name those to leave out
  # id_column: id  # names the rows in the results
  # weight_column: weight
  # nan_policy: omit  # leave out rows with missing values
n_clusters: 8  # or several to compare, such as [5, 10, 20] or 2:20:2
scaling: standard  # for columns in different units; else none
# metric: cosine  # for embeddings and text, with no scaling
seed: 0  # the same seed gives the same result
output: {output}  # a folder for the labels, the centres and report.html
# export: csv  # also write labels.csv and centers.csv there
"""


def _data_here() -> str | None:
    """The data file in the working directory, if there is just one."""
    found = [name for name in os.listdir() if _DATA_FILE.fullmatch(name)]
    return found[0] if len(found) == 1 else None


def _is_data(name: str) -> bool:
    return not config_sources.is_config(name) and (is_url(name) or all(map(os.path.exists, paths.expanded([name]))))


def _write(name: str, content: bytes, inputs: list[str], overwrite: bool) -> None:
    if is_url(name):
        raise InputError(f"{redacted(name)}: a config must be a file on a disk.")
    paths.check_on_windows(name)
    output = Place.of(name)
    overlap.refuse_inputs(output, map(overlap.of_path, inputs))
    if targets.looks_like_a_file(name) and not config_sources.is_config(name):
        raise InputError(f"{name}: a config ends in .yaml. Use {shell.join('-o', targets.with_ending(name, '.yaml'))}")
    targets.check_replaceable(output, overwrite)
    outputs.write_whole(output, content)


def _copy_shipped(shipped: Path, arguments: Namespace) -> None:
    name = arguments.output or shipped.name
    _write(name, shipped.read_bytes(), [str(shipped)], arguments.overwrite)
    say(f"Wrote {name}. Run it with: {shell.mskm(config_sources.command_for(yaml_file.read(shipped)), name)}")


def _write_own(data: str | None, arguments: Namespace) -> None:
    name = arguments.output or "config.yaml"
    source = data or _PLACEHOLDER
    text = _TEMPLATE.format(
        source=yaml_file.inline(source), output=yaml_file.inline(f"runs/{paths.named_after(source)}")
    )
    _write(name, text.encode(errors="backslashreplace"), [], arguments.overwrite)
    if data:
        say(f"Wrote {name}, for {data}. Look it over, then run: {shell.mskm('cluster', name)}")
    else:
        say(f"Wrote {name}. Put your data in place of {_PLACEHOLDER} there, then run: {shell.mskm('cluster', name)}")


def run(arguments: Namespace) -> None:
    name = arguments.name
    shipped = config_sources.shipped_configs()
    if name is None:
        _write_own(_data_here(), arguments)
    elif (key := name.replace("\\", "/").removesuffix(".yaml")) in shipped:
        _copy_shipped(shipped[key], arguments)
    elif _is_data(name):
        _write_own(name, arguments)
    elif config_sources.is_config(name):
        raise InputError(f"{name} is no shipped config. To write one of that name: {shell.mskm('init', '-o', name)}")
    else:
        raise InputError(
            f"{name}: no such data. The shipped configs are {', '.join(shipped)}.{nearest_hint(name, shipped)}"
        )
