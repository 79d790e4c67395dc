"""Taking out of list results what the caller could never use."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import jiter

from gateway.policy import methods, strict_json
from gateway.policy.decide import CallerPolicy
from gateway.policy.messages import Message

_BOM = b"\xef\xbb\xbf"
_EVENT_FIELDS = (b"", b"data", b"event", b"id", b"retry")
# JSON allows these unescaped, but some readers of event streams end a line at them.
_LINE_SEPARATORS = "\x85\u2028\u2029"

_LIST_MEMBER = re.compile(
    rb'"(?:%s)"\s*:\s*\[' % "|".join(each.member for each in methods.LISTS.values()).encode()
)


class Unfilterable(Exception):
    """A reply might hold a list and cannot be read. It must not reach the client."""


def may_return_list(messages: Iterable[Message]) -> bool:
    for message in messages:  # noqa: SIM110  # `any` is slower, and each call comes here
        if message.method in methods.LISTS:
            return True
    return False


def refuse_if_list(start: bytes, *, expected: bool) -> None:
    """A reply that is too large to filter can pass only if its start shows no sign of a list."""
    if expected or _LIST_MEMBER.search(start):
        raise Unfilterable("it may hold a list, and is larger than limits.body")


def filter_json(body: bytes, caller: CallerPolicy, *, expected: bool = True) -> bytes:
    """Filter a reply or a batch of them. With no list in it, the same bytes come back.

    Where no list is `expected`, what has no list's member in it passes without being read.
    """
    if not body.strip() or not (expected or _LIST_MEMBER.search(body)):
        return body
    try:
        document = strict_json.loads(body.removeprefix(_BOM), floats="lossless-float")
    except ValueError:
        raise Unfilterable("the reply is not JSON that has one meaning") from None
    replies = document if isinstance(document, list) else [document]
    if not sum(_filter_reply(reply, caller) for reply in replies):
        return body
    filtered = jiter.to_json(document)
    for separator in _LINE_SEPARATORS:
        filtered = filtered.replace(separator.encode(), b"\\u%04x" % ord(separator))
    return filtered


def _filter_reply(reply: Any, caller: CallerPolicy) -> bool:
    """Lists are known by their shape: a resumed stream replays replies without their requests."""
    if not isinstance(reply, dict):
        raise Unfilterable("the reply is not a JSON-RPC message")
    result = reply.get("result")
    if not isinstance(result, dict):
        return False
    found = False
    for method, (member, key, _) in methods.LISTS.items():
        if member not in result:
            continue
        # Go writes an empty list as null.
        entries = [] if result[member] is None else result[member]
        if not isinstance(entries, list):
            raise Unfilterable(f"the reply's {member} is not a list")
        result[member] = [
            entry
            for entry in entries
            if isinstance(entry, dict)
            and isinstance(entry.get(key), str)
            and caller.sees(method, entry[key])
        ]
        result["cacheScope"] = "private"
        found = True
    return found


class EventFilter:
    """Filters an event stream (HTML Standard §9.2.6), however it is cut into chunks.

    Lines come out ending in LF, and fields that the standard does not know are dropped, so that
    the client finds no event in the stream that the filter did not. Where no list is `expected`,
    an event that is too large to filter and shows no sign of one passes as it comes.
    """

    __slots__ = (
        "_after_cr",
        "_at_start",
        "_caller",
        "_event",
        "_expected",
        "_line",
        "_max_event",
        "_passed",
    )

    def __init__(
        self, caller: Callable[[], CallerPolicy], max_event: int, *, expected: bool = True
    ) -> None:
        self._caller = caller
        self._expected = expected
        self._passed = b""  # the last byte of an oversized event that is being passed on
        self._max_event = max_event
        self._line = bytearray()
        self._event = bytearray()
        self._after_cr = False
        self._at_start = True

    def feed(self, chunk: bytes) -> bytes:
        """The whole events, and the comments between them, that this chunk completes."""
        if not chunk:
            return b""
        rest_of_crlf = self._after_cr and chunk.startswith(b"\n")
        self._after_cr = chunk.endswith(b"\r")
        text = chunk[1:] if rest_of_crlf else chunk
        *ended, unended = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        output: list[bytes] = []
        for piece in ended:
            output += (self._take(piece), self._end_line())
        output.append(self._take(unended))
        return b"".join(output)

    def _take(self, piece: bytes) -> bytes:
        self._line += piece
        if not self._passed and len(self._event) + len(self._line) <= self._max_event:
            return b""
        held = bytes(self._event + self._line)
        if not self._passed:
            refuse_if_list(held, expected=self._expected)
        self._event.clear()
        self._line.clear()
        self._passed = held[-1:] or self._passed
        return held

    def _end_line(self) -> bytes:
        if self._passed:
            self._passed = b"" if self._passed == b"\n" else b"\n"
            return b"\n"
        line = bytes(self._line)
        self._line.clear()
        if self._at_start:
            line, self._at_start = line.removeprefix(_BOM), False
        if not line:
            lines = bytes(self._event).splitlines()
            self._event.clear()
            return b"".join(each + b"\n" for each in self._filter_event(lines)) + b"\n"
        if line.startswith(b":") and not self._event:
            return line + b"\n"
        if line.partition(b":")[0] in _EVENT_FIELDS:
            self._event += line + b"\n"
        return b""

    def _filter_event(self, lines: list[bytes]) -> list[bytes]:
        data = b"\n".join(_values(lines, b"data"))
        if not data:
            return lines
        others = [line for line in lines if line.partition(b":")[0] != b"data"]
        try:
            filtered = filter_json(data, self._caller(), expected=self._expected)
        except Unfilterable:
            if _values(lines, b"event")[-1:] in ([], [b""], [b"message"]):
                raise
            # Not meant as a message, such as a `ping` event with the time. The stream can go on.
            return others
        return lines if filtered is data else [*others, b"data: " + filtered]


def _values(lines: list[bytes], field: bytes) -> list[bytes]:
    parts = (line.partition(b":") for line in lines)
    return [value.removeprefix(b" ") for name, _, value in parts if name == field]
