"""Which call an answer was meant for, when the answer cannot be read.

A channel carries the answers of many calls. Unless the call of a broken one is ended, its client
waits for ever.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.jsonrpc import INVALID_REQUEST, PARSE_ERROR

_EDGE_BYTES = 512
_MOST_UNNAMED = 64

_PLAIN_MEMBER = rb'"\w+"\s*:\s*(?:"[^"]*"|[\w.-]+)'
_ID = rb'"id"\s*:\s*"?([0-9]{1,15})"?'
# Python's SDK writes the id before the result, and TypeScript's after it.
_START = re.compile(rb"\{\s*(?:%b\s*,\s*)*(?:\"\w+\")?" % _PLAIN_MEMBER)
_END = re.compile(rb"(?:,\s*%b\s*)+\}\s*$" % _PLAIN_MEMBER)
_OPENING = re.compile(rb"[\s\[]*\{")
_PLAINLY_A_MESSAGE = re.compile(rb'\{\s*(?:%b\s*,\s*)?"(?:jsonrpc|method)"' % _ID)
_WITHOUT_A_VERSION = re.compile(rb'\{\s*(?:%b\s*,\s*)?"(?:result"|error":\s*\{"code")' % _ID)
_ONLY_OF_AN_ANSWER = {"id", "result", "error"}


def is_parse_error(response: dict[str, object]) -> bool:
    """A server that could not read a request cannot say which it was (JSON-RPC, section 5)."""
    error = response.get("error")
    code = error.get("code") if isinstance(error, dict) else None
    return response["id"] is None and code in (PARSE_ERROR, INVALID_REQUEST)


@dataclass(frozen=True, slots=True)
class Answer:
    number: int | None
    """That of its call, if it shows."""


@dataclass(frozen=True, slots=True)
class Request:
    """One of the server's own. Its tool waits for a reply."""

    id: int | str


def inspect(text: bytes, is_cut: bool) -> Answer | Request | None:
    """What this was meant as. None if no one waits for it, as with a log line."""
    members = None if is_cut else _object_in(text)
    if members is None:
        return _answer_by_its_edges(text, is_cut)
    sent = members.get("id")
    if "method" in members:
        return Request(sent) if "jsonrpc" in members and isinstance(sent, int | str) else None
    if "jsonrpc" in members or ("id" in members and members.keys() <= _ONLY_OF_AN_ANSWER):
        return Answer(call_number(sent))
    return None


def _answer_by_its_edges(text: bytes, is_cut: bool) -> Answer | None:
    if text.startswith(b"{'"):  # as Python prints a dict
        text = text.replace(b"'", b'"')
    is_tail = is_cut and len(text) <= _EDGE_BYTES  # of one whose start has been counted
    start = b"" if is_tail else _start_of(text)
    end = _END.search(text[-_EDGE_BYTES:]) if is_tail or not is_cut else None
    envelope = start + b" " + (end[0] if end else b"")
    if re.search(rb'"(method|params)"', envelope):
        return None
    named = re.search(_ID + rb"\s*[,}]", envelope)
    number = int(named[1]) if named else None
    if is_cut:
        return None if is_tail and number is None else Answer(number)
    return Answer(number) if b'"jsonrpc"' in envelope or _WITHOUT_A_VERSION.match(text) else None


def _start_of(text: bytes) -> bytes:
    """A message's first members. After other output, a brace may open a record with its own id."""
    opening = _OPENING.match(text) or _PLAINLY_A_MESSAGE.search(text)
    if opening is None:
        return b""
    at = text.index(b"{", opening.start())
    start = _START.match(text, at, at + _EDGE_BYTES)
    return start[0] if start else b""


def call_number(sent: object) -> int | None:
    """Some servers give the id 7 back as "7" or 7.0."""
    digits = re.fullmatch(r"([0-9]{1,15})(\.0)?", str(sent))
    return int(digits[1]) if digits else None


def _object_in(text: bytes) -> dict[str, object] | None:
    try:
        parsed = json.loads(text.decode(errors="replace"), strict=False)
    except (ValueError, RecursionError):
        return None
    return parsed if isinstance(parsed, dict) else None


class IndentedLines:
    """JSON that a server printed over many lines. Only its two ends are kept."""

    def __init__(self) -> None:
        self._held = b""

    def joined(self, line: bytes) -> bytes:
        """The line itself, or nothing while an object is open, or the object that it closes."""
        held, self._held, bare = self._held, b"", line.rstrip()
        if held and bare == b"}":
            return held + bare
        if bare != b"{" and not (held and line[:1].isspace()):
            return line
        held = bare if bare == b"{" else held + bare
        self._held = held[:_EDGE_BYTES] + held[_EDGE_BYTES:][-_EDGE_BYTES:]
        return b""


class Suspects:
    """For each broken answer that shows no id, the calls then open. The last one left is it."""

    def __init__(self) -> None:
        self._groups: list[tuple[set[int], str]] = []

    def add(self, numbers: Iterable[int], reason: str) -> None:
        self._groups = [*self._groups[-_MOST_UNNAMED:], (set(numbers), reason)]

    def answered(self, number: int) -> None:
        for group, _ in self._groups:
            group.discard(number)

    def forget(self, number: int) -> None:
        """The call has ended with no answer, so the broken one may well have been its own."""
        self._groups = [each for each in self._groups if number not in each[0]]

    def take_certain(self) -> dict[int, str]:
        """Two calls that are all that is left for two broken answers are as certain as one."""
        certain = {
            number: reason
            for group, reason in self._groups
            if len(group) <= sum(bool(other) and other <= group for other, _ in self._groups)
            for number in group
        }
        self._groups = [each for each in self._groups if each[0] - certain.keys()]
        return certain
