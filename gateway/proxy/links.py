"""Asking a caller's user to open a link, in the best form that their client declared.

That is URL elicitation, which differs between the 2025 and 2026 revisions, or else an error with
the link in its text. A link must hold no personal data and must sign no one in: its page finds out
for itself who has opened it.
"""

import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gateway.clock import DAY, Clock
from gateway.identity import Caller
from gateway.jsonrpc import INVALID_REQUEST, error_reply
from gateway.keys.digests import digest
from gateway.policy.messages import Message
from gateway.store.engine import Engine

URL_ELICITATION_REQUIRED = -32042

_USED_BY_PEOPLE = ("tools/call", "prompts/get", "resources/read")
_CAPABILITIES = "io.modelcontextprotocol/clientCapabilities"
_REVISION = "io.modelcontextprotocol/protocolVersion"
_INPUT_PREFIX = "mcp-sso-gateway/"
_MEMORY_SECONDS = 30 * DAY


@dataclass(frozen=True, slots=True)
class Link:
    name: str
    """Tells this question from others in a retry, such as `connection` or `approval`."""
    url: str
    message: str
    """Why the link must be opened, as a sentence."""

    @property
    def text(self) -> str:
        return f"{self.message} Open {self.url} in a browser, then try again."


class OpenLink(Exception):
    """A call cannot go on until its user opens a link. The message is for the audit log."""

    def __init__(self, reason: str, reply: object) -> None:
        super().__init__(reason)
        self.reply = reply
        """The JSON-RPC reply, to be sent with status 200."""


@dataclass(frozen=True)
class Links:
    """One server's. `body` is always a POST's, which has been parsed once and found sound."""

    resource: str
    engine: Engine
    clock: Clock

    async def note(self, caller: Caller, messages: Sequence[Message]) -> None:
        """A client of the 2025 revisions declares what it can do only in `initialize`."""
        for message in messages:
            if message.method != "initialize":
                continue
            if _opens_urls(message.params.get("capabilities")):
                await self.engine.put(self._key(caller), "", self.clock() + _MEMORY_SECONDS)
            else:
                await self.engine.take(self._key(caller))

    async def refusal(self, caller: Caller, body: bytes, link: Link, reason: str) -> OpenLink:
        """To be raised."""
        document = json.loads(body)
        if isinstance(document, list):
            replies = [_in_words(each, link) for each in document if _is_request(each)]
            return OpenLink(reason, replies or _in_words({}, link))
        # Whoever has answered this question once is not asked it again for the same call.
        is_answered = _answer(document.get("params"), link.name) is not None
        if document.get("method") in _USED_BY_PEOPLE and not is_answered:
            if _is_2026(document):
                if _opens_urls(_at(document, "params", "_meta", _CAPABILITIES)):
                    return OpenLink(reason, _input_required(document, link))
            elif await self.engine.get(self._key(caller)) is not None:
                return OpenLink(reason, _elicitation_required(document, link))
        return OpenLink(reason, _in_words(document, link))

    def _key(self, caller: Caller) -> str:
        parties = [self.resource, caller.identity.subject, caller.client_id, caller.grant_id]
        return f"url-elicitation:{digest(json.dumps(parties))}"


def has_accepted(retry: Message, link_name: str) -> bool:
    """In the 2026 revision, that the user agreed to open the link. The retry is worth holding."""
    return _answer(retry.params, link_name) == "accept"


def is_used_by_people(body: bytes) -> bool:
    """Whether a person or a model reads the reply. Clients make other requests on their own."""
    return any(method in _USED_BY_PEOPLE for method in methods_in(body))


def awaits_reply(body: bytes) -> bool:
    return any(map(_is_request, _messages(body)))


def methods_in(body: bytes) -> list[str | None]:
    return [message.get("method") for message in _messages(body)]


def _messages(body: bytes) -> list[dict[str, Any]]:
    document = json.loads(body) if body else []
    return document if isinstance(document, list) else [document]


def _answer(params: object, link_name: str) -> object:
    return _at(params, "inputResponses", _INPUT_PREFIX + link_name, "action")


def _input_required(request: Mapping[str, Any], link: Link) -> dict[str, Any]:
    params = {"mode": "url", "url": link.url, "message": link.message}
    asked = {_INPUT_PREFIX + link.name: {"method": "elicitation/create", "params": params}}
    result = {"resultType": "input_required", "inputRequests": asked}
    # The server's own state, from an earlier round of this call, must come back with the retry.
    if isinstance(state := _at(request, "params", "requestState"), str):
        result["requestState"] = state
    return {"jsonrpc": "2.0", "id": request.get("id"), "result": result}


def _elicitation_required(request: Mapping[str, Any], link: Link) -> dict[str, Any]:
    elicitation = {
        "mode": "url",
        "elicitationId": secrets.token_urlsafe(16),
        "url": link.url,
        "message": link.message,
    }
    data = {"elicitations": [elicitation]}
    return error_reply(request.get("id"), URL_ELICITATION_REQUIRED, link.text, data)


def _in_words(request: Mapping[str, Any], link: Link) -> dict[str, Any]:
    if request.get("method") != "tools/call":
        return error_reply(request.get("id"), INVALID_REQUEST, link.text, {"url": link.url})
    result = {"content": [{"type": "text", "text": link.text}], "isError": True}
    if _is_2026(request):
        result["resultType"] = "complete"
    return {"jsonrpc": "2.0", "id": request.get("id"), "result": result}


def _is_request(message: Mapping[str, Any]) -> bool:
    return "method" in message and message.get("id") is not None


def _is_2026(request: object) -> bool:
    meta = _at(request, "params", "_meta")
    return isinstance(meta, dict) and (_CAPABILITIES in meta or _REVISION in meta)


def _opens_urls(capabilities: object) -> bool:
    """A bare `elicitation: {}` means forms only."""
    return isinstance(_at(capabilities, "elicitation", "url"), dict)


def _at(value: object, *path: str) -> object:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value
