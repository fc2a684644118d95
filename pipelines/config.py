"""The schema of a clustering config. docs/configuration.md describes each key."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import or_
from types import GenericAlias, UnionType
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar, Union, get_args, get_origin, get_type_hints

import pydantic
from dask.utils import parse_bytes
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, StrictInt

from mskm_dask._api import (
    MAX_CHOICES,
    MAX_CLUSTERS,
    PARAMETERS,
    USER_OPTIONS,
    InputError,
    Parameter,
    ReadOptions,
    Settings,
    Size,
    export,
    nearest_hint,
    redacted,
)
from pipelines import yaml_file

M = TypeVar("M", bound=BaseModel)


def _no_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list) else [value]


def _choices(value: Any) -> Any:
    """Also takes 10,25,50 and 5:50:5, which includes its end."""
    if not isinstance(value, str):
        return value
    if span := re.fullmatch(r"(\d+)(?:-|\.\.)(\d+)", value.strip()):
        raise ValueError(f"a range is written {span[1]}:{span[2]}")
    if not (parts := re.fullmatch(r"(\d{1,9}):(\d{1,9})(?::([1-9]\d{0,8}))?", value.strip())):
        return value.strip("[] ").split(",") if "," in value else value
    ks = range(int(parts[1]), int(parts[2]) + 1, int(parts[3] or 1))
    if not 0 < len(ks) <= MAX_CHOICES:
        raise ValueError(f"a range must have from 1 to {MAX_CHOICES} values")
    return list(ks)


def _size(value: str | int) -> str | int:
    try:
        if parse_bytes(value) > 0:
            return value
    except (ValueError, OverflowError):
        pass
    raise ValueError("should be a size such as 4GB")


def _multiple(value: str) -> str:
    if not re.fullmatch(Size.MULTIPLE, value):
        raise ValueError("should be a number of rows, or a multiple of the mean size such as 1.5x")
    return value


def _path(value: str) -> str:
    if re.search("[\x00-\x1f\x85\u2028\u2029]", value):
        raise ValueError(f"has a control character. {yaml_file.BACKSLASH_ADVICE}")
    return value


PathText = Annotated[str, Field(min_length=1), AfterValidator(_path)]
Whole = Annotated[int, BeforeValidator(_no_bool), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_no_bool), Field(ge=1)]
Amount = Annotated[float, BeforeValidator(_no_bool), Field(ge=0, allow_inf_nan=False)]
K = Annotated[Count, Field(le=MAX_CLUSTERS)]


def _parameter_key(parameter: Parameter) -> tuple[Any, Any]:
    """The type and the default of a parameter's key."""
    kinds: dict[Any, Any] = {int: Annotated[Whole, Field(ge=parameter.low)], float: Amount, str: str}
    kinds[Size] = kinds[int] | Annotated[str, AfterValidator(_multiple)]
    allowed = [kinds[parameter.kind]] if parameter.kind in kinds else []
    allowed += [Literal[parameter.words]] * bool(parameter.words) + [None] * parameter.optional
    return Annotated[reduce(or_, allowed), BeforeValidator(parameter.plain)], parameter.plain(parameter.default)


def _parameter_keys(section: str) -> dict[str, tuple[Any, Any]]:
    return {name: _parameter_key(parameter) for name, parameter in PARAMETERS.items() if parameter.section == section}


def _as_in_yaml(hint: Any) -> Any:
    """The type of a reading option's key. One value stands for a list of one, and `true` is no position."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return reduce(or_, [StrictInt if part is int else _as_in_yaml(part) for part in parts])
    if origin is Sequence:
        return Annotated[GenericAlias(list, _as_in_yaml(parts[0])), BeforeValidator(listed)]
    return dict[str, Any] if origin is Mapping else Whole if hint is int else hint


def _data_keys() -> dict[str, tuple[Any, Any]]:
    hints, defaults = get_type_hints(ReadOptions), vars(ReadOptions())
    options = {
        name: (_as_in_yaml(hints[name]), [] if defaults[name] == () else defaults[name]) for name in USER_OPTIONS
    }
    return {name: key for name, key in _parameter_keys("data").items() if name not in options} | options


def _with_keys(base: type[BaseModel], more: dict[str, Any]) -> Any:
    """A base class with the keys that the library declares."""
    return pydantic.create_model(base.__name__, __base__=base, **more)


TableFormat: TypeAlias = Literal[export.FORMATS]  # type: ignore[valid-type]
Scaling: TypeAlias = _parameter_key(PARAMETERS["scaling"])[0]  # type: ignore[valid-type]


class Section(BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid")

    @pydantic.model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, values: Any) -> Any:
        """A section or a list whose entries are all commented out is null in YAML."""
        if not isinstance(values, dict):
            return {} if values is None else values
        lists = {name for name, field in cls.model_fields.items() if field.default == []}
        return {key: [] if value is None and key in lists else value for key, value in values.items()}


class _Origin(Section):
    source: PathText | Annotated[list[PathText], Field(min_length=1)] | None = None
    dataset: Literal["cod-rna", "kdd-bio", "kdd-phy"] | None = None
    stand_in: bool = False
    download_url: str | None = None

    @pydantic.model_validator(mode="after")
    def _one_origin(self) -> Self:
        if (self.source is None) == (self.dataset is None):
            raise ValueError("needs either a source or a dataset, and not both")
        return self


class Data(_with_keys(_Origin, _data_keys())):  # type: ignore[misc]
    @pydantic.field_validator("cache_dir")
    @classmethod
    def _is_a_path(cls, value: str | None) -> str | None:
        return value and _path(value)

    def public(self) -> dict[str, Any]:
        """The values without credentials, for files that get passed around."""
        return dict(_redacted_all(self.model_dump())) | {"storage_options": None}

    def read_options(self) -> ReadOptions:
        return ReadOptions(**{name: getattr(self, name) for name in USER_OPTIONS})


class Search(_with_keys(Section, _parameter_keys("search"))):  # type: ignore[misc]
    pass


class Lloyd(_with_keys(Section, _parameter_keys("lloyd"))):  # type: ignore[misc]
    pass


class Compute(Section):
    scheduler: str = "threads"
    scheduler_file: PathText | None = None
    workers: Annotated[Count, Field(le=4096)] | None = None
    threads_per_worker: Annotated[Count, Field(le=4096)] | None = None
    memory_limit: Annotated[str | Count, AfterValidator(_size)] | None = None
    dashboard_address: str = "127.0.0.1:8787"
    connect_seconds: Amount = 5
    wait_seconds: Amount = 600

    @property
    def is_cluster(self) -> bool:
        return bool(self.scheduler_file) or self.scheduler not in ("threads", "synchronous")

    @property
    def file(self) -> str | None:
        """The scheduler file, whichever key names it."""
        name = self.scheduler_file or (self.scheduler if self.scheduler.endswith(".json") else None)
        return name and os.path.expanduser(name)

    @pydantic.field_validator("scheduler")
    @classmethod
    def _known(cls, value: str) -> str:
        named = ("threads", "synchronous", "local-cluster")
        if value not in named and not re.fullmatch(r"(\w+://)?\S+:\d{1,5}|.+\.json", value):
            raise ValueError(f"should be one of {', '.join(named)}, or tcp://host:port.{nearest_hint(value, named)}")
        return value


class Config(_with_keys(Section, {"data": (Data, ...)} | _parameter_keys(""))):  # type: ignore[misc]
    n_clusters: Annotated[
        K | Annotated[list[K], Field(min_length=1, max_length=MAX_CHOICES)], BeforeValidator(_choices)
    ]
    seed: Whole = 0
    search: Search = Search()
    lloyd: Lloyd = Lloyd()
    compute: Compute = Compute()
    output: PathText
    report: bool = True
    export: Annotated[list[TableFormat], BeforeValidator(listed)] = []

    def settings(self) -> Settings:
        given = {}
        for name, parameter in PARAMETERS.items():
            value = getattr(getattr(self, parameter.section) if parameter.section else self, name)
            if value != parameter.plain(parameter.default):
                given[name] = value
        return Settings.checked(listed(self.n_clusters), self.seed, **given)

    def public(self) -> dict[str, Any]:
        return dict(_redacted_all(self.model_dump())) | {"data": self.data.public()}


def _redacted_all(value: Any) -> Any:
    """A URL may stand in any key."""
    if isinstance(value, dict):
        return {key: _redacted_all(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_redacted_all, value))
    return redacted(value) if isinstance(value, str) else value


def keys(schema: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Every key, with dots between its levels."""
    for name, field in schema.model_fields.items():
        yield prefix + name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from keys(field.annotation, f"{prefix}{name}.")


def put(values: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        if values.get(parent) is None:
            values[parent] = {}
        values = values[parent]
        if not isinstance(values, dict):
            raise InputError(f"{key}: {parent} has no keys under it.")
    values[last] = value


def assign(values: dict[str, Any], assignments: Sequence[str]) -> list[str]:
    """Apply `--set` arguments, and return their keys. Naming a source replaces a dataset, and the reverse."""
    rivals = {"data.source": "data.dataset", "data.dataset": "data.source"}
    assigned = []
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        key = key.strip()
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, such as --set seed=1, and not {assignment!r}.")
        value = yaml_file.parse_argument(text, f"--set {key}")
        put(values, key, value)
        if key in rivals and value is not None:
            put(values, rivals[key], None)
        assigned.append(key)
    return assigned


def _problem(found: Mapping[str, Any], known: list[str]) -> tuple[str, str]:
    """One of pydantic's errors, as a key and what is wrong with it."""
    path = [str(part) for part in found["loc"]]
    if found["type"] in ("extra_forbidden", "invalid_key"):
        elsewhere = [key for key in known if key.rpartition(".")[2] == path[-1]]
        return ".".join(path), f"unknown key.{nearest_hint('.'.join(path), elsewhere or known)}"
    while path and ".".join(path) not in known:  # pydantic adds the members of a union and the items of a list
        path.pop()
    if found["type"] == "missing":
        return ".".join(path), "is required."
    message = found["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    given = "" if isinstance(found["input"], dict) else f" (got {str(found['input'])[:60]!r})"
    return ".".join(path), message + given


def validate(schema: type[M], values: dict[str, Any], name: str, origins: Mapping[str, str] | None = None) -> M:
    """`name` is where the values come from, but for the keys in `origins`, which has the flags that set them."""
    try:
        return schema.model_validate(values)
    except pydantic.ValidationError as error:
        known = list(keys(schema))
        problems: dict[str, str] = {}
        for found in sorted(error.errors(), key=lambda found: found["type"] != "extra_forbidden"):
            problems.setdefault(*_problem(found, known))
        lines = [f"{(origins or {}).get(key, f'{name}: {key}')}: {problem}" for key, problem in problems.items()]
        raise InputError("\n".join(lines[:10])) from None
