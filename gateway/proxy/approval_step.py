"""The last step before a call is sent, if its rule has `approval`: spend one, or give the link."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from gateway.approvals.approvals import PAGE_PATH, ApprovalRefused, Approvals
from gateway.approvals.arguments import Arguments, arguments_of, visible
from gateway.approvals.records import Approved, Call, Request
from gateway.backend.http.query import parameters
from gateway.backend.protocol import BackendError, Reply
from gateway.errors import Unavailable
from gateway.grants.bearer import ActiveToken
from gateway.policy import mirrors
from gateway.policy.messages import Message
from gateway.policy.methods import CALL
from gateway.proxy import open_call
from gateway.proxy.connection_step import ConnectionStep
from gateway.proxy.links import Link, Links, has_accepted
from gateway.sse import EventReader

HOLD_SECONDS = 20
"""How long a retry waits while its user is on the page. SDKs give a call up after a minute."""

_MOST_ARGUMENT_BYTES = 1_000_000
_LARGE_BODY = 32 * 1024
_QUESTION = "approval"


@dataclass(frozen=True, kw_only=True)
class ApprovalStep:
    public_url: str
    server_path: str
    forward_query: Collection[str]
    largest_reply: int
    approvals: Approvals
    links: Links
    connection: ConnectionStep | None
    """Set if the server takes each user's own account or key."""

    async def hold_retry(self, retry: open_call.Call) -> bool:
        """Wait for the answer, if the user has just agreed to open the link. True if it waited."""
        message = retry.messages[0]
        if message.method != CALL or not has_accepted(message, _QUESTION):
            return False
        try:
            arguments = await self._shown(retry, message)
        except ApprovalRefused:
            return False
        call = self._call(retry.cached.active, message)
        await self.approvals.wait_for_answer(call, arguments, HOLD_SECONDS)
        return True

    async def spend(self, sent: open_call.Call, message: Message) -> Approved:
        """`message` is all of the body that was sent. Raises `OpenLink` or `ApprovalRefused`."""
        active, body = sent.cached.active, sent.body
        call, arguments = self._call(active, message), await self._shown(sent, message)
        approvers = self.approvals.approvers_of(call.server, call.tool)
        if approvers == "self" and call.user.machine:
            raise ApprovalRefused("This call needs its user's approval, and this token has none.")
        if self.connection:  # First, or the call would need a second approval after connecting.
            await self.connection.require(active.caller, body)
        outcome = await self.approvals.spend(call, arguments, message.params)
        if isinstance(outcome, Request):
            link = self._link(outcome, by_caller=approvers == "self")
            raise await self.links.refusal(active.caller, body, link, "it waits for an approval")
        return outcome

    def watch(self, approved: Approved, reply: Reply) -> Reply:
        """The same reply. If it asks for more input, the approval covers the next round."""
        expect = partial(self.approvals.rounds.expect, approved)
        return _WatchedReply(reply, expect, self.largest_reply)

    async def _shown(self, sent: open_call.Call, message: Message) -> Arguments:
        """With what goes on in the URL, since `?project=live` steers a tool as an argument does."""
        in_url = tuple(
            (f"{name} (in the URL)", visible(json.dumps(value, ensure_ascii=False)))
            for name, value in parameters(sent.request.rel_url.raw_query_string)
            if name in self.forward_query
        )
        return in_url + await _arguments(message, sent.body)

    def _call(self, active: ActiveToken, message: Message) -> Call:
        caller, grant = active.caller, active.grant
        return Call(
            user=caller.identity,
            client_id=caller.client_id,
            client_key=caller.client_key or caller.client_id,
            app=caller.client_name or caller.client_id,
            app_is_verified=grant is None or grant.client.verified,
            server=self.server_path,
            tool=message.name or "",
        )

    def _link(self, request: Request, *, by_caller: bool) -> Link:
        whose = "your approval" if by_caller else "another person's approval, so pass the link on"
        text = f"This call has not run: it needs {whose}. Only these exact arguments are covered."
        return Link(_QUESTION, f"{self.public_url}{PAGE_PATH}/{request.id}", text)


async def _arguments(message: Message, body: bytes) -> Arguments:
    if body.lstrip()[:1] == b"[":
        raise ApprovalRefused("This call needs approval, so it cannot be sent in a batch.")
    given = message.params.get("arguments")
    if not isinstance(given, dict | None):
        raise ApprovalRefused("This call needs approval, so its arguments must be an object.")
    read = partial(_read, body, given or {}, mirrors.all_param_headers(message.headers))
    arguments = await asyncio.to_thread(read) if len(body) > _LARGE_BODY else read()
    if arguments is None:
        raise ApprovalRefused(
            "This call needs approval, and its arguments are too long to show. Keep them under "
            f"{_MOST_ARGUMENT_BYTES} bytes."
        )
    return arguments


def _read(body: bytes, given: dict[str, Any], headers: Mapping[str, list[str]]) -> Arguments | None:
    if headers and not _repeat_arguments(headers, given):
        raise ApprovalRefused("An Mcp-Param header of this call does not match its argument.")
    return arguments_of(body, _MOST_ARGUMENT_BYTES)


def _repeat_arguments(headers: Mapping[str, list[str]], given: dict[str, Any]) -> bool:
    """Or whatever routes by a header would act on a value that no one was shown.

    A tool's schema can name a header freely, so one with no namesake may repeat any value.
    """
    if mirrors.contradict(headers, given):
        return False
    return set(_spellings(given)).issuperset(map(mirrors.mirrored, headers.values()))


def _spellings(value: object) -> Iterator[str]:
    if isinstance(value, dict):
        for member in value.values():
            yield from _spellings(member)
    elif isinstance(value, str | int | float):
        yield value if isinstance(value, str) else json.dumps(value)


class _WatchedReply:
    """Holds an `input_required` result back until `expect` has stored it, for any replica."""

    def __init__(
        self, reply: Reply, expect: Callable[[Mapping[str, Any]], Awaitable[None]], most: int
    ) -> None:
        self.status, self.headers = reply.status, reply.headers
        self._reply, self._expect, self._most = reply, expect, most
        is_stream = reply.headers.get("content-type", "").lower().startswith("text/event-stream")
        self._events = EventReader(most) if is_stream else None
        self._held = bytearray()
        self._result: Mapping[str, Any] | None = None
        self._is_watching = True

    def whole(self) -> bytes | None:
        return None

    async def read(self) -> bytes:
        while self._is_watching and not (self._events and self._held):
            self._look_at(await self._reply.read())
        if self._result and self._result.get("resultType") == "input_required":
            try:
                await self._expect(self._result)
            except Unavailable as error:
                raise BackendError("The store is unavailable.", str(error), status=503) from None
        self._result = None
        held, self._held = self._held, bytearray()
        return bytes(held) or await self._reply.read()

    def close(self) -> None:
        self._reply.close()

    def _look_at(self, chunk: bytes) -> None:
        self._held += chunk
        if self._events:
            results = (_result_in(event.data) for event in self._events.feed(chunk))
            self._result = next((result for result in results if result is not None), None)
        elif not chunk:
            self._result = _result_in(self._held)
        self._is_watching = bool(chunk) and self._result is None and len(self._held) <= self._most


def _result_in(data: bytes | bytearray) -> Mapping[str, Any] | None:
    try:
        message = json.loads(data)
    except (ValueError, RecursionError):
        return None
    result = message.get("result") if isinstance(message, dict) else None
    return result if isinstance(result, dict) else None
