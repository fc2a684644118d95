"""Reading YAML as people save it, within limits."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

import yaml

from mskm_dask._api import InputError, marked_encoding

MAX_BYTES, MAX_DEPTH, MAX_ALIASES, MAX_VALUES = 256 * 1024, 16, 50, 100_000
_WINDOWS_PATH = re.compile(r"""(?<![^\s\[,])"((?:[A-Za-z]:|\.\.?|~)\\(?!\\)[^"\n]*)\"""")
BACKSLASH_ADVICE = "In double quotes a backslash starts an escape: put a Windows path in single quotes."


class _Loader(yaml.SafeLoader):
    """With the scalars of YAML 1.2: 1e-4 is a number, while 5:50:5, no and 2024-01-01 are text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9][0-9_]{0,40}",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|\.inf",
    "merge": "<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value.replace("_", "")))


def _check_events(text: str, name: str) -> None:
    """Before anything is built, so that neither depth nor aliases can exhaust the machine."""
    depth = aliases = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > MAX_DEPTH or aliases > MAX_ALIASES:
            limit = f"{MAX_DEPTH} levels of nesting" if depth > MAX_DEPTH else f"{MAX_ALIASES} aliases"
            raise InputError(
                f"{name}, line {event.start_mark.line + 1 if event.start_mark else 1}: past the limit of {limit}."
            )


def _check_nodes(root: yaml.Node, name: str) -> None:
    waiting, count = [root], 0
    while waiting:
        node = waiting.pop()
        if isinstance(node, yaml.MappingNode):
            seen = set[str]()
            for key, _ in node.value:
                if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                    problem = (
                        f"the key {key.value!r} is given twice"
                        if isinstance(key, yaml.ScalarNode)
                        else "a key must be a word"
                    )
                    raise InputError(f"{name}, line {key.start_mark.line + 1}: {problem}.")
                seen.add(key.value)
            waiting += [value for _, value in node.value]
        elif isinstance(node, yaml.SequenceNode):
            waiting += node.value
        if (count := count + 1) + len(waiting) > MAX_VALUES:
            raise InputError(f"{name}: its aliases expand past the limit of {MAX_VALUES:,} values.")


def _single_quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _advice(problem: str, context: str) -> str:
    """For the mistakes that are often made."""
    if "'\\t'" in problem:
        return " Indent with spaces, not tabs."
    if "'`'" in problem:
        return " Remove the ``` lines that were copied with it."
    if "escape" in problem:
        return f" {BACKSLASH_ADVICE}"
    if "alias" in problem + context:
        return " Put a glob that starts with * in quotes."
    return ""


def parse(text: str, name: str) -> Any:
    r"""A path such as "C:\new" is taken as it stands, where YAML would read a line break in it."""
    text = _WINDOWS_PATH.sub(lambda path: _single_quoted(path[1]), text)
    try:
        _check_events(text, name)
        if root := yaml.compose(text, _Loader):
            _check_nodes(root, name)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        place = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = _advice(str(error.problem), str(error.context))
        raise InputError(f"{name}{place}: not valid YAML: {error.problem}.{advice}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{name}: not valid YAML: {error}") from None


def parse_argument(text: str, name: str) -> Any:
    """The value of a --set. It is YAML, but for what would be taken for syntax by mistake."""
    is_delimiter = len(text) == 1 and not text.isdigit()
    is_glob = text.startswith("*")
    has_no_comment = " #" in text and not text.startswith(("[", "{", "'", '"'))
    return text if is_delimiter or is_glob or has_no_comment else parse(text, name)


def inline(value: Any) -> str:
    """A value as YAML on one line, with quotes only where they are needed."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(inline, value))}]"
    if not (isinstance(value, str) and value.isprintable()):
        return json.dumps(value)
    with contextlib.suppress(InputError):
        if parse(f"[{value}]", "") == [value]:
            return value
    return _single_quoted(value)


def read(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit for a config, {MAX_BYTES:,} bytes.")
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line} is not UTF-8. Save the config with that encoding.") from None
    values = parse(text.replace("\u00a0", " "), str(path))  # no-break spaces come with text copied from pages
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold keys and values, such as: n_clusters: 25")
    return values
