"""The outputs that a command is given: where they are, and whether they may be written."""

import contextlib
import json
import re
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mskm_dask._api import InputError, Place, export, is_url, outputs, redacted
from pipelines import paths, shell
from pipelines.arguments import COMMANDS
from pipelines.config import Data, listed, put
from pipelines.terminal import say

_TEXT_OPTIONS = ("key", "secret", "token", "username", "password")  # even if they look like numbers
_FILE_ENDING = re.compile(
    r"\.(csv|tsv|tab|txt|dat|parquet|pq|arrow|feather|orc|jsonl?|ndjson|xls[xm]?|ods|np[yz]|h5|hdf5?|h5ad|nc|mat|mtx"
    r"|arff|pkl|pickle|joblib|pt|safetensors|db|sqlite|html?|pdf|png|svg|ya?ml|gz|bz2|xz|zst|lz4|zip|tar|tgz"
    r"|psv|parq|ipc|avro|lance|xml|toml|md|log|bin|[fib]vecs|[fi]bin|svm|libsvm|loom|rds|rdata|dta|sav|sas7bdat"
    r"|sqlite3|duckdb|pth|tiff?|jpe?g|docx?|xlsb|gzip|zstd|lzma|br|7z|rar)"
)
_ANY_ENDING = re.compile(r"\.[a-z]{2}[a-z0-9]{0,9}")  # but not the .v2 or .5 of a folder's name


def storage_options(url: str, arguments: Namespace, data: Data | None = None) -> dict[str, Any]:
    """Those of `--storage-option`; else those of the data, unless that is at a URL of another kind."""
    options: dict[str, Any] = {}
    for assignment in arguments.storage_option:
        key, equals, text = assignment.partition("=")
        if not (key and equals):
            raise InputError("--storage-option takes KEY=VALUE.")
        value: Any = text
        with contextlib.suppress(ValueError):
            value = text if key in _TEXT_OPTIONS else json.loads(text)
        put(options, key, value)
    if options or data is None:
        return options
    kinds = {source.partition(":")[0] for source in listed(data.source) or () if is_url(source)}
    return dict(data.storage_options or {}) if kinds <= {url.partition(":")[0]} else {}


def place(where: str, arguments: Namespace, data: Data | None = None) -> Place:
    paths.check_on_windows(where)
    return Place.of(where, storage_options(where, arguments, data))


def run_place(arguments: Namespace, data: Data | None = None) -> Place:
    """The run that `predict` or `export` reads."""
    folder = Place.of(arguments.run, storage_options(arguments.run, arguments, data))
    if folder.local and folder.local.is_file():
        example = COMMANDS[arguments.command].example
        raise InputError(f"{arguments.run} is a file, and not a run folder. The run comes first, as in: {example}")
    return folder


def ending(where: str) -> str:
    """Of the name as it was given, which may be that of a link. A name that ends in a slash has none."""
    return "" if where.endswith(("/", "\\")) else Path(redacted(where)).suffix.lower()


def looks_like_a_file(where: str) -> bool:
    return _FILE_ENDING.fullmatch(ending(where)) is not None


def with_ending(where: str, new: str) -> str:
    """The name with another ending, in place of one such as .xlsx or .json.gz."""
    name = redacted(where).rstrip("/\\")
    if _ANY_ENDING.fullmatch(ending(name)):
        name = name[: -len(ending(name))]
    if looks_like_a_file(name):
        name = name[: -len(ending(name))]
    return name + new


def table_format(where: str, flag: str) -> str:
    """The format that a file's name asks for. If we write none such, the error proposes another name."""
    if found := export.format_of(redacted(where)):
        return found
    raise InputError(
        f"{redacted(where)}: the name must end in .csv or .parquet, or in .tsv; .gz, .bz2, .xz or .zst may follow .csv "
        f"and .tsv. For example: {shell.join(flag, with_ending(where, '.csv'))}"
    )


def names_a_store(where: str) -> bool:
    """Whether the name promises nothing else than a zarr store."""
    return not looks_like_a_file(where)


def _has_key(store: Place, key: str) -> bool:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return key in json.loads((store / "zarr.json").read_if_there() or b"")["attributes"]
    return False


def check_replaceable(output: Place, overwrite: bool, own_key: str | None = None) -> None:
    """A file gives way on request. A folder does so only if it is a store with our key."""
    is_folder = bool(outputs.content(output))
    is_file = output.is_file()
    if is_folder and not (own_key and _has_key(output, own_key)):
        raise InputError(f"{output} exists and was not written by this command, so it is never replaced.")
    if own_key and is_file:
        raise InputError(f"{output} is a file, and a zarr store is a folder. Choose another output.")
    if (is_file or is_folder) and not overwrite:
        raise InputError(f"{output} exists. Choose another output, or replace it with --overwrite.")


def write_table(output: Place, table_format: str, tables: Iterable[Any], overwrite: bool) -> None:
    def checked() -> Iterator[Any]:
        check_replaceable(output, overwrite)
        yield from tables
        check_replaceable(output, overwrite)  # another command may have written it meanwhile

    export.write_tables(output, checked(), table_format)
    say(f"Wrote {output}")
