"""From a config file, flags and --set to checked settings. Each of the three overrides those before it."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from mskm_dask._api import InputError, is_url, position_or_name, redacted
from pipelines import shell, yaml_file
from pipelines.config import Compute, Data, Section, assign, listed, put, validate
from pipelines.flags import flags_of

M = TypeVar("M", bound=BaseModel)


class Reading(Section):
    """The part of a config that `predict` and `ingest` take."""

    data: Data
    compute: Compute = Compute()


def is_config(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml"))


def source_of(paths: list[str]) -> str | list[str]:
    """The value of `data.source`."""
    return paths[0] if len(paths) == 1 else paths


def shipped_configs() -> dict[str, Path]:
    """By name. They are inside the package when it is installed from a wheel, and beside it in a checkout."""
    root = Path(__file__).parent / "shipped_configs"
    if not root.is_dir():
        root = Path(__file__).parent.parent / "configs"
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("[!.]*.yaml"))}


def command_for(values: dict[str, Any]) -> str:
    """The command that runs a config."""
    return "experiment" if "experiment" in values else "cluster"


def read_config(path: str, command: str) -> dict[str, Any]:
    """The unchecked values in a config file that is meant for this command."""
    if is_url(path):
        raise InputError(f"{redacted(path)}: a config must be a file on a disk. Download it first.")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, and a config is a file.")
    if not os.path.exists(path):
        shipped = [name for name, file in shipped_configs().items() if file.name == Path(path).name]
        advice = f" To write it: {shell.mskm('init', *shipped, '-o', path)}" if shipped or command == "cluster" else ""
        raise InputError(f"{path}: no such file.{advice}")
    values = yaml_file.read(Path(path))
    if command_for(values) != command and ("data" in values) == (command == "experiment"):
        raise InputError(f"{path} is a config for another command: {shell.mskm(command_for(values), path)}")
    return values


def settings(schema: type[M], values: dict[str, Any], arguments: Namespace, file: str | None = None) -> M:
    """Apply the flags and --set to the values, and check them. An error names the flag or the file at fault."""
    origins = {}
    for key, flag in flags_of(arguments.command).items():
        value = getattr(arguments, key)
        if value is None:
            continue
        if flag.kind == "column":
            value = position_or_name(value)
        elif flag.kind == "columns":
            value = list(map(position_or_name, value))
        if key == "data.drop" and isinstance(values.get("data"), dict):  # what was dropped must not come back
            value = [*(listed(values["data"].get("drop")) or ()), *value]
        put(values, key, value)
        origins[key] = flag.name
    for key in assign(values, arguments.set):
        origins[key] = f"--set {key}"
    return validate(schema, values, file or "arguments", origins)
