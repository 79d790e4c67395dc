"""Whether a path is inside a directory, by its text alone. Links are the server's to check."""

import re
import unicodedata
from functools import lru_cache
from urllib.parse import unquote

# `..` as any server may read it: Windows drops trailing dots and spaces, and Java what follows `;`.
_PARENT = re.compile(r"(?:^|[/\\:])\s*\.\s*\.[.\s]*(?:$|[/\\;?#])|[\x00-\x1f]")
_ROOTED = re.compile(r"[/\\~$%\s]|[A-Za-z][A-Za-z0-9+.-]*:")
_ON_A_HOST = re.compile(r"[/\\]{2}")  # to Windows, and in a URL, `//srv/files` names the host srv
_WINDOWS = re.compile(r"[A-Za-z]:[/\\]|\\\\")
_ON_A_DRIVE = re.compile(r"[A-Za-z]:[/\\]")
_SLASHES = re.compile(r"[/\\]{1,3}")
_SUFFIX_MARKS = ";?#"
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*://)([^/\\?#]*)(.*)", re.DOTALL)
_MOST_DECODINGS = 3
_MOST_PARTS = 4  # a character with more is a word, which would only swell the text


class Directory:
    def __init__(self, path: str) -> None:
        if not path.strip() or _may_climb(path) or "*" in path:
            raise ValueError("needs one directory for `under`, such as /srv/files, with no .. or *")
        self.path = path
        self._prefix = f"{path.rstrip('/')}/"
        self._on_windows = bool(_WINDOWS.match(path))
        self._start = _start(path)
        self._segments = self._split(path)
        # Where the directory is `#recycle`, that mark is part of a name.
        self._marks = "".join(each for each in _SUFFIX_MARKS if each not in _decoded(path))
        self._names = _loose_names(_without_user_and_port(path), self._marks)

    def holds(self, path: str) -> bool:
        """Whether every reading of `path` is the directory, or inside it."""
        starts_alike = path.startswith(self._prefix) or (
            bool(path) and self._split(path)[: len(self._segments)] == self._segments
        )
        return starts_alike and _start(path) == self._start and not _may_climb(path)

    def may_hold(self, path: str) -> bool:
        """Whether some reading of `path` could be."""
        if _may_climb(path) or path[:1] in "~$%":
            return True
        if {_root(path), _root(_decoded(path))} != {_root(self.path)}:
            return not (_ON_A_DRIVE.match(path) and _ON_A_DRIVE.match(self.path))
        # A mark may still begin a suffix where it is not encoded, as in `%23recycle#top`.
        path = _without_user_and_port(path)
        readings = {path, _without_suffixes(path, _SUFFIX_MARKS)}
        own = self._names
        return any(_loose_names(each, self._marks)[: len(own)] == own for each in readings)

    def _split(self, path: str) -> list[str]:
        """The first segment stays even if it is empty, since that marks an absolute path."""
        first, *rest = (path.replace("\\", "/") if self._on_windows else path).split("/")
        return [each for each in (first, *filter(None, rest)) if each != "."]


def _start(path: str) -> tuple[bool, bool]:
    return bool(_ROOTED.match(path)), bool(_ON_A_HOST.match(path))


def _root(path: str) -> tuple[str, int]:
    """What a path starts from, and how: `C:keys` and `file://host/etc` could be anywhere."""
    root = found[0].lower() if (found := _ROOTED.match(path)) else ""
    if _ON_A_DRIVE.match(path):
        return root, 1
    slashes = _SLASHES.match(path, len(root) if root.endswith(":") else 0)
    return root, len(slashes[0]) if slashes else 0


def _loose_names(path: str, marks: str) -> list[str]:
    """The segments, without all that some server ignores in a name."""
    segments = re.split(r"[/\\:]", _without_suffixes(_decoded(path).casefold(), marks))
    return [name for each in segments if (name := each.rstrip(". "))]


def _without_user_and_port(path: str) -> str:
    """Of a URL. With or without them, it may name the same thing."""
    if not (url := _URL.match(path)):
        return path
    scheme, authority, rest = url.groups()
    host = authority.rpartition("@")[2]
    return scheme + (host.partition("]")[0] if "[" in host else host.partition(":")[0]) + rest


def _without_suffixes(path: str, marks: str) -> str:
    return re.sub(rf"[{marks}][^/\\]*", "", path) if marks else path


def _may_climb(path: str) -> bool:
    return bool(_PARENT.search(path if path.isascii() and "%" not in path else _decoded(path)))


def _decoded(path: str) -> str:
    """One character at a time: normalising a whole text takes the square of a run of marks."""
    for _ in range(_MOST_DECODINGS):
        before, path = path, unquote(path)
        path = path.translate({ord(each): _plain(each) for each in set(path)})
        if path == before:
            break
    return path


@lru_cache(4096)
def _plain(character: str) -> str:
    parts = unicodedata.normalize("NFKD", character)
    if len(parts) > _MOST_PARTS:
        return character
    return "".join(each for each in parts if not unicodedata.combining(each))
