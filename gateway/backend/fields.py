"""HTTP headers, and what may be written as one (RFC 9110, section 5)."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

_NAME = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_SEPARATOR = re.compile(r"[^a-z0-9]")


@dataclass(slots=True, repr=False)
class Fields:
    """A message's headers, in order.

    A peer sends the same names with nearly every message. They are kept apart from the values so
    that what follows from the names alone can be cached.
    """

    names: tuple[str, ...]
    """In lower case."""
    values: tuple[str, ...]

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, str]]) -> "Fields":
        names, values = tuple(zip(*pairs, strict=True)) or ((), ())
        return cls(names, values)

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return zip(self.names, self.values, strict=True)

    def get(self, name: str, default: str = "") -> str:
        return self.values[self.names.index(name)] if name in self.names else default

    def getall(self, name: str) -> tuple[str, ...]:
        count = self.names.count(name)
        if count > 1:
            return tuple(self.values[at] for at, each in enumerate(self.names) if each == name)
        return (self.values[self.names.index(name)],) if count else ()

    def replacing(self, name: str, value: str) -> "Fields":
        """A copy in which this is the one header of its name."""
        others = Fields.of(each for each in self if each[0] != name) if name in self.names else self
        return Fields((*others.names, name), (*others.values, value))

    def as_lines(self, leaving_out: frozenset[str] = frozenset()) -> str:
        """Raises ValueError for a name or value that could pass for more than one header."""
        # `isprintable` is the quick answer for all but tabs and raw bytes.
        if not ((text := "".join(self.values)).isprintable() or is_value(text)):
            raise ValueError("a header's value holds a control character")
        return _layout(self.names, leaving_out) % self.values


@lru_cache(maxsize=128)
def _layout(names: tuple[str, ...], leaving_out: frozenset[str]) -> str:
    """Their lines, with a gap for each value. `%.0s` takes a value and writes none of it."""
    if not all(map(is_name, names)):
        raise ValueError("a header's name is not a token")
    return "".join(
        "%.0s" if fold(name) in leaving_out else f"{name.replace('%', '%%')}: %s\r\n"
        for name in names
    )


def is_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def is_value(value: str) -> bool:
    return _CONTROL.search(value) is None


def fold(name: str) -> str:
    """CGI-style servers read `X_Api_Key`, `X.Api.Key` and `x-api-key` as one header."""
    return _SEPARATOR.sub("-", name.lower())
