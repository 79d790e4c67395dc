"""From a POST's bytes to the messages in it. What cannot be judged is refused here."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from multidict import MultiMapping

from gateway.jsonrpc import (
    INVALID_PARAMS,
    INVALID_REQUEST,
    METHOD_NOT_FOUND,
    PARSE_ERROR,
)
from gateway.policy import methods, mirrors, strict_json
from gateway.policy.methods import Kind, Target

HEADER_MISMATCH = -32020

MAX_BATCH = 100
MAX_TARGETS = 1000
MAX_NAME_LENGTH = 8192
MAX_ALL_NAMES_LENGTH = 128 * 1024
MAX_ID_LENGTH = 1024
MAX_VALUES = 500_000

RequestId = str | int | None

_JSON_TYPE = re.compile(
    r'application/json[ \t]*(?:;[ \t]*(?:charset=(?:utf-?8|"utf-?8")[ \t]*)?)?', re.I | re.ASCII
)
_METHOD = re.compile(r"[!-~]{1,256}")
_ENVELOPE = frozenset({"jsonrpc", "id", "method", "params", "result", "error"})
_USUAL_PARAMS = frozenset({"name", "arguments", "uri", "taskId", "_meta"})
_REFERENCES: dict[str, tuple[Kind, str, str]] = {
    "ref/prompt": ("prompt", "name", "uri"),
    "ref/resource": ("template", "uri", "name"),
}
_SUBSCRIPTIONS: dict[str, Kind] = {"resourceSubscriptions": "resource", "taskIds": "task"}


class BadMessage(Exception):
    """An HTTP status, and the JSON-RPC error to send with it."""

    def __init__(
        self, message: str, *, code: int = INVALID_REQUEST, status: int = 400, id: RequestId = None
    ) -> None:
        super().__init__(message)
        self.message = message
        self.code = code
        self.status = status
        self.id = id


@dataclass(slots=True)
class Message:
    method: str | None
    """None for a response."""
    id: RequestId
    targets: tuple[Target, ...]
    params: Mapping[str, Any]
    headers: MultiMapping[str]

    @property
    def name(self) -> str | None:
        """The tool, prompt, URI or task that it names; the first, if it names several."""
        return self.targets[0][1] if self.targets else None

    def forget_params(self) -> None:
        """Once it is judged. Parsed JSON can be forty times the size of its text."""
        self.params = {}


def parse(body: bytes, headers: MultiMapping[str]) -> tuple[Message, ...]:
    """The messages in a POST, at least one. `headers` must ignore case. Raises BadMessage."""
    _check_media_type(headers)
    if len(body) > MAX_VALUES and strict_json.has_more_values(body, MAX_VALUES):
        raise BadMessage(f"The body holds more than {MAX_VALUES} JSON values.", code=PARSE_ERROR)
    try:
        document = strict_json.loads(body)
    except ValueError:
        raise BadMessage(
            "The body must be JSON in UTF-8, with no repeated key and at most 200 levels deep.",
            code=PARSE_ERROR,
        ) from None
    if type(document) is not list:
        return (_message(document, headers),)
    if not 0 < len(document) <= MAX_BATCH:
        raise BadMessage(f"A batch must hold 1 to {MAX_BATCH} messages.")
    batch = tuple(_message(item, headers) for item in document)
    _check_targets([target for message in batch for target in message.targets])
    return batch


def _check_targets(targets: list[Target]) -> None:
    """Each is judged on the event loop, at a cost that grows with its length."""
    if len(targets) > MAX_TARGETS or sum(len(name) for _, name in targets) > MAX_ALL_NAMES_LENGTH:
        raise BadMessage(
            f"A request can name at most {MAX_TARGETS} things, "
            f"in {MAX_ALL_NAMES_LENGTH} characters."
        )


def _check_media_type(headers: MultiMapping[str]) -> None:
    types = headers.getall("content-type", ())
    if len(types) != 1 or not _JSON_TYPE.fullmatch(types[0]):
        raise BadMessage("Content-Type must be application/json, in UTF-8.", status=415)
    if "content-encoding" in headers and any(
        coding.lower() != "identity" for coding in headers.getall("content-encoding")
    ):
        raise BadMessage("The body must not be compressed.", status=415)


def _message(item: Any, headers: MultiMapping[str]) -> Message:
    if type(item) is not dict:
        raise BadMessage("A message must be a JSON object.")
    request_id = item.get("id")
    if type(request_id) is not int and type(request_id) is not str and request_id is not None:
        raise BadMessage("id must be a string or a whole number.")
    # A reply repeats the id, and one padded past `limits.body` is not looked at for lists.
    if type(request_id) is str and len(request_id) > MAX_ID_LENGTH:
        raise BadMessage(f"id must be at most {MAX_ID_LENGTH} characters long.")
    try:
        if not _ENVELOPE.issuperset(item):
            _refuse_twins(item, _ENVELOPE)
        method = _method(item)
        params = _object(item, "params")
        if method in methods.REMOVED_IN_2026 and "uri" not in params:
            _refuse_if_2026(headers)
        message = Message(method, request_id, _targets(method, params), params, headers)
        _check_mirrors(message)
    except BadMessage as error:
        error.id = request_id
        raise
    return message


def _method(item: dict[str, Any]) -> str | None:
    if "result" in item or "error" in item:
        if "method" in item or "params" in item:
            raise BadMessage("A message cannot be both a request and a response.")
        return None
    method = item.get("method")
    if type(method) is str and method in methods.KNOWN:
        return method
    if type(method) is not str or not _METHOD.fullmatch(method):
        raise BadMessage("method must be 1 to 256 visible ASCII characters.")
    if (lowered := method.lower()) in map(str.lower, methods.KNOWN):
        raise BadMessage(f"Method names are case-sensitive; check the spelling of {lowered}.")
    return method


def _refuse_if_2026(headers: MultiMapping[str]) -> None:
    """What names nothing cannot be forwarded, so the gateway gives that revision's own answer."""
    if headers.get("MCP-Protocol-Version", "") >= "2026-07-28":
        raise BadMessage("This revision has no such method.", code=METHOD_NOT_FOUND, status=404)


def _targets(method: str | None, params: dict[str, Any]) -> tuple[Target, ...]:
    if method in methods.NAMING:
        kind, key = methods.NAMING[method]
        if not _USUAL_PARAMS.issuperset(params):
            _refuse_twins(params, (key, "arguments"))
        return ((kind, _name(params.get(key), key)),)
    if method == methods.COMPLETE:
        _refuse_twins(params, ("ref",))
        return (_reference(_object(params, "ref")),)
    if method == methods.LISTEN:
        _refuse_twins(params, ("notifications",))
        return _subscriptions(_object(params, "notifications"))
    return ()


def _reference(ref: dict[str, Any]) -> Target:
    _refuse_twins(ref, ("type", "name", "uri"))
    ref_type = ref.get("type")
    if type(ref_type) is not str or ref_type not in _REFERENCES:
        raise BadMessage("ref.type must be ref/prompt or ref/resource.", code=INVALID_PARAMS)
    kind, key, other_key = _REFERENCES[ref_type]
    if ref.get(other_key) is not None:
        raise BadMessage("ref cannot have both name and uri.", code=INVALID_PARAMS)
    return kind, _name(ref.get(key), f"ref.{key}")


def _subscriptions(wanted: dict[str, Any]) -> tuple[Target, ...]:
    _refuse_twins(wanted, _SUBSCRIPTIONS)
    targets: list[Target] = []
    for key, kind in _SUBSCRIPTIONS.items():
        names = wanted.get(key)
        if names is None:
            continue
        if type(names) is not list or len(targets) + len(names) > MAX_TARGETS:
            raise BadMessage(f"{key} must be a list of at most {MAX_TARGETS}.", code=INVALID_PARAMS)
        targets.extend((kind, _name(name, f"Each of {key}")) for name in names)
    _check_targets(targets)
    return tuple(targets)


def _object(parent: dict[str, Any], key: str) -> dict[str, Any]:
    value = parent.get(key)
    if type(value) is dict:
        return value
    if value is None:
        return {}
    raise BadMessage(f"{key} must be an object.", code=INVALID_PARAMS)


def _name(value: Any, what: str) -> str:
    # A server written in C would read `purge\0x` as `purge`.
    if type(value) is str and len(value) <= MAX_NAME_LENGTH and "\0" not in value:
        return value
    raise BadMessage(
        f"{what} must be a string of at most {MAX_NAME_LENGTH} characters, with no NUL.",
        code=INVALID_PARAMS,
    )


def _refuse_twins(members: dict[str, Any], read: Collection[str]) -> None:
    if key := strict_json.twin(members, read):
        raise BadMessage(f"A key differs from {key} only in case or punctuation.")


def _check_mirrors(message: Message) -> None:
    headers = message.headers
    # CGI and WSGI give both spellings of a header one name.
    if "mcp_method" in headers or "mcp_name" in headers:
        raise BadMessage("Mcp-Method and Mcp-Name are spelled with a hyphen.", code=HEADER_MISMATCH)
    sent = headers.getall("mcp-method", None)
    if sent and sent != [message.method]:
        raise BadMessage("The Mcp-Method header does not match the body.", code=HEADER_MISMATCH)
    sent = headers.getall("mcp-name", None)
    if sent and not _is_name_of(message, mirrors.mirrored(sent)):
        raise BadMessage("The Mcp-Name header does not match the body.", code=HEADER_MISMATCH)


def _is_name_of(message: Message, name: str | None) -> bool:
    if name is None:
        return False
    if message.method in methods.KNOWN:
        return name == message.name
    # An extension chooses which of its parameters the header repeats.
    return name in message.params.values()
