"""Folders that appear whole or not at all where nothing can be renamed, as on an object store.

The new folder is written under `.mskm/staged`. A note then names it, the earlier folder's markers and other files go,
and the new files are copied into place, markers last. A reader that finds no marker follows the note, so one whole
folder can be read at every moment. If the writer dies, the next one finishes the copy.
"""

import contextlib
import itertools
import json
import uuid
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from mskm_dask._errors import InputError
from mskm_dask._store import checksums, claims
from mskm_dask._store.place import Place, at_once, insistently

HIDDEN = ".mskm"
_MARKERS = ("summary.json", "zarr.json")  # their presence tells a reader that the folder around them is complete
_NOTE, _STAGED = f"{HIDDEN}/replacing.json", f"{HIDDEN}/staged"


class _Note(NamedTuple):
    token: str
    new: list[str]
    old: list[str]


def _read_note(place: Place) -> _Note | None:
    if (content := (place / _NOTE).read_if_there()) is None:
        return None
    try:
        return _Note(**checksums.unsealed(json.loads(content), place / _NOTE))
    except json.JSONDecodeError:  # its writer died in the middle of it, before anything was replaced
        return None


def _rounds(names: list[str]) -> list[list[str]]:
    """In the order of writing: plain files, then markers from the innermost to the outermost."""

    def turn(name: str) -> tuple[bool, int]:
        return (True, -name.count("/")) if name.rpartition("/")[2] in _MARKERS else (False, 0)

    return [list(group) for _, group in itertools.groupby(sorted(names, key=turn), turn)]


def _remove(place: Place, names: list[str]) -> None:
    for group in reversed(_rounds(names)):
        claims.confirm(place)
        at_once(Place.remove, [place / name for name in group])


def _put_in_place(place: Place, note: _Note) -> None:
    staged = place / _STAGED / note.token
    _remove(place, note.old)
    for group in _rounds(note.new):
        claims.confirm(place)
        at_once(lambda name: (staged / name).copy_to(place / name), group)


def _settle(place: Place) -> None:
    """Finish a replacement that was begun, take back an unfinished first write, and drop what is staged."""
    if note := _read_note(place):
        if note.old:
            _put_in_place(place, note)
        elif not all((place / name).is_file() for name in _rounds(note.new)[-1]):
            _remove(place, note.new)
    _tidy(place)


def _tidy(place: Place) -> None:
    insistently(lambda: claims.confirm(place))
    insistently((place / _NOTE).remove)
    (place / _STAGED).remove_folder()


@contextlib.contextmanager
def exclusive(place: Place) -> Iterator[None]:
    try:
        with claims.claim(place, place / HIDDEN / "writers", wait=False):
            _settle(place)
            yield
    finally:
        place.prune()


def current(place: Place, marker: str) -> Place:
    """Where the folder's complete content is."""
    if (place / marker).read_if_there() is None:
        with contextlib.suppress(PermissionError):
            if (note := _read_note(place)) and note.old:
                return place / _STAGED / note.token
    return place


@contextlib.contextmanager
def new_folder(place: Place) -> Iterator[Place]:
    """Yields an empty folder, whose files then take the place of those in `place`. Hold `exclusive` around it."""
    token = uuid.uuid4().hex[:12]
    staged = place / _STAGED / token
    try:
        yield staged
        names, prefix = place.files(), f"{_STAGED}/{token}/"
        new = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
        if not new:
            raise InputError(f"The unfinished files of {place} were removed while this run wrote them, so it stops.")
        claims.confirm(place)  # a writer that takes over removes the claim first, so the listing was complete
    except BaseException:
        with contextlib.suppress(OSError):
            staged.remove_folder()
        raise
    note = _Note(token, new, [name for name in names if not name.startswith(f"{HIDDEN}/")])
    try:
        (place / _NOTE).write(json.dumps(checksums.sealed(note._asdict())).encode())
        _put_in_place(place, note)
    except OSError:
        if not note.old:
            with contextlib.suppress(OSError):
                _remove(place, note.new)
                _tidy(place)
        raise
    try:
        _tidy(place)
    except OSError as error:
        warnings.warn(f"{place} is complete, but some files stay in {HIDDEN} until the next run: {error}", stacklevel=2)
