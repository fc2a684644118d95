"""File names that mean the same on Linux, Windows and macOS, so that what one of them stores the others open."""

import itertools
import re
import unicodedata
from collections.abc import Iterable

_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]|[. ]$')
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)
_LONGEST = 48  # of a name that we make; it leaves room in Windows' 260 characters


def is_system_file(path: str) -> bool:
    """Whether Finder or Explorer left this beside the real files. `._x` holds the attributes of `x` on FAT and SMB."""
    name = path.rpartition("/")[2]
    return name.startswith("._") or name.lower() in (".ds_store", "thumbs.db", "desktop.ini")


def windows_allows(name: str) -> bool:
    return not (_FORBIDDEN.search(name) or _DEVICE.fullmatch(name))


def _folded(name: str) -> str:
    """NTFS and APFS ignore case, and APFS also how an accent is encoded."""
    return unicodedata.normalize("NFD", name).upper().casefold()


def portable_name(name: str, taken: Iterable[str] = (), prefix: str = "_") -> str:
    """The name itself if every system allows it beside those `taken`, and else a similar one that they do allow."""
    used = set(map(_folded, taken))
    plain = _FORBIDDEN.sub("_", name[:_LONGEST])
    numbered = (f"{prefix}{number}_{plain}" for number in itertools.count(2))
    return next(
        candidate
        for candidate in itertools.chain([plain, f"{prefix}{plain}"], numbered)
        if candidate and windows_allows(candidate) and not is_system_file(candidate) and _folded(candidate) not in used
    )
