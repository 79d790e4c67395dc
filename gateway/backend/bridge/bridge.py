"""Many HTTP exchanges over one channel to the server.

Every request gets an id of the gateway's. So one user's clients cannot collide, and the late
answer to a cancelled request cannot pass for the answer to a new one with the same id.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

from gateway.backend.bridge import lost_answers, messages
from gateway.backend.bridge.channel import MAX_MESSAGE_BYTES, Channel, Delivery
from gateway.backend.bridge.exchange import Exchange
from gateway.backend.bridge.messages import SUBSCRIPTION_ID, Message, encode, member
from gateway.backend.protocol import BackendError, BackendRequest, Credentials
from gateway.clock import Clock
from gateway.jsonrpc import INTERNAL_ERROR, METHOD_NOT_FOUND, PARSE_ERROR, error_reply

MAX_CALLS = 256
MAX_SESSIONS = 1024
MAX_UNREAD_INPUT = 4 * 1024 * 1024
MAX_BACKLOG_BYTES = 1024 * 1024
GRACE_SECONDS = 1.0
"""What looks like a broken answer may be a server's log of the sound one that comes next."""

_CANCELLED = "notifications/cancelled"
_INITIALIZED = "notifications/initialized"
_LISTEN = "subscriptions/listen"
_LOG = "notifications/message"
_PROGRESS = "notifications/progress"
_BROKEN = "The MCP server's answer is not valid JSON-RPC in UTF-8."
_TOO_LARGE = f"The MCP server's answer is too large: over {MAX_MESSAGE_BYTES // 2**20} MB."

Serves = Literal["one session", "many sessions", "no session"]
"""Sessions are of the 2025 revisions. Requests of 2026-07-28 have none."""


@dataclass(frozen=True, slots=True)
class Call:
    exchange: Exchange
    session: str | None
    method: str
    client_id: int | str
    client_token: object
    server_token: object
    """The progress token as the client and as the server know it."""
    delivery: Delivery | None


class Bridge:
    def __init__(
        self,
        channel: Channel,
        credentials: Credentials,
        identity: Mapping[str, str],
        serves: Serves,
        clock: Clock,
    ) -> None:
        self.owner = credentials.owner
        self.user = credentials.user or credentials.owner
        self.grants = {credentials.grant}
        self.identity = identity
        self.serves = serves
        self.sessions: dict[str, Exchange | None] = {}
        """By id, with the GET stream of each. The one that was last used comes last."""
        self.last_used = clock()
        self.has_served = False
        self.ended = False
        self.version_asked: object = None
        self.greeting: Message | None = None
        """The server's answer to `initialize`, which it gives only once."""
        self.greeting_turn = asyncio.Lock()
        self._channel = channel
        self._clock = clock
        self._ids = itertools.count(1)
        self._calls: dict[int, Call] = {}
        self._suspects = lost_answers.Suspects()
        self._indented = lost_answers.IndentedLines()
        self._is_initialized = False
        self._backlog: deque[bytes] = deque()
        self._backlog_bytes = 0

    @property
    def working(self) -> bool:
        return any(call.method != _LISTEN for call in self._calls.values())

    @property
    def attended(self) -> bool:
        """Whether a client is connected to it, if only to listen."""
        return bool(self._calls) or any(self.sessions.values())

    async def run(self, turn: asyncio.Semaphore) -> None:
        async with turn:
            await self._channel.run(self)

    def end(self, failure: BackendError) -> None:
        self.ended = True
        self._channel.stop()
        for number in tuple(self._calls):
            self._fail(number, failure)
        for session in tuple(self.sessions):
            self.close_session(session)

    # From the client.

    def used_by(self, request: BackendRequest, session: str | None = None) -> None:
        self.grants.add(request.credentials.grant)
        self.last_used = self._clock()
        self._channel.speak_for(request)
        if session is not None:
            self.sessions[session] = self.sessions.pop(session, None)
            if len(self.sessions) > MAX_SESSIONS:  # Many clients never end theirs.
                busy = {call.session for call in self._calls.values()}
                self.close_session(
                    min(self.sessions, key=lambda each: each in busy or bool(self.sessions[each]))
                )

    def close_session(self, session: str) -> None:
        for number, call in tuple(self._calls.items()):
            if call.session == session:
                self._cancel(number, {"reason": "The session has ended."})
                _end_with(call, BackendError("The client ended the session."))
        if listener := self.sessions.pop(session):
            listener.end()

    def ask(
        self,
        posted: list[Message],
        session: str | None = None,
        *,
        streams: bool,
        status_of: Callable[[Message], int] = lambda _: 200,
    ) -> Exchange:
        """Pass on messages of which at least one is a request."""
        requests = sum(map(messages.is_request, posted))
        self._admit(requests)
        exchange = Exchange(self._abandon, streams=streams, status_of=status_of)
        exchange.unanswered = requests
        if streams:
            self._flush_backlog(exchange)
        for message in posted:
            if messages.is_request(message):
                self._call(message, session, exchange)
            else:
                self._pass_on(message, session)
        return exchange

    def tell(self, posted: list[Message], session: str) -> list[Delivery]:
        """Pass on notifications and responses."""
        self._admit(0)
        return [delivery for message in posted if (delivery := self._pass_on(message, session))]

    def listen(self, session: str) -> Exchange:
        """The session's GET stream. A new one takes over, since the old one may be half dead."""
        exchange = Exchange(self._abandon, streams=True)
        exchange.open_stream()
        if earlier := self.sessions[session]:
            earlier.end()
        self.sessions[session] = exchange
        self._flush_backlog(exchange)
        return exchange

    def _admit(self, requests: int) -> None:
        if len(self._calls) + requests > MAX_CALLS or self._channel.unread_input > MAX_UNREAD_INPUT:
            raise BackendError("The MCP server has too much waiting for it.", status=503)

    def _call(self, request: Message, session: str | None, exchange: Exchange) -> None:
        number = next(self._ids)
        meta = member(request, "params", "_meta")
        token = meta.get("progressToken")
        # A lone client's token may outlive the request, as a task's.
        if token is not None and self.serves != "one session":
            meta["progressToken"] = number
        delivery = self._channel.write(encode(request | {"id": number}))
        method, server_token = request["method"], meta.get("progressToken")
        self._calls[number] = Call(
            exchange, session, method, request["id"], token, server_token, delivery
        )
        if delivery:
            delivery.add_done_callback(partial(self._delivered, number))

    def _delivered(self, number: int, delivery: Delivery) -> None:
        if not delivery.cancelled() and (failure := delivery.result()):
            self._fail(number, failure)

    def _pass_on(self, message: Message, session: str | None) -> Delivery | None:
        if message.get("method") == _CANCELLED:
            params = member(message, "params")
            for number, call in tuple(self._calls.items()):
                if call.session == session and call.client_id == params.get("requestId"):
                    self._cancel(number, params)
                    call.exchange.settle()
            return None
        if message.get("method") == _INITIALIZED and self.serves == "many sessions":
            if self._is_initialized:
                return None
            self._is_initialized = True
        return self._channel.write(encode(message))

    def _abandon(self, exchange: Exchange) -> None:
        self.last_used = self._clock()
        for session, listener in self.sessions.items():
            if listener is exchange:
                self.sessions[session] = None
        for number, call in tuple(self._calls.items()):
            if call.exchange is exchange:
                self._cancel(number, {"reason": "The client disconnected."})

    def _cancel(self, number: int, params: Message) -> None:
        if delivery := self._calls.pop(number).delivery:
            delivery.cancel()
        self._suspects.forget(number)
        params = params | {"requestId": number}
        self._channel.write(encode({"jsonrpc": "2.0", "method": _CANCELLED, "params": params}))

    def _fail(self, number: int, failure: BackendError) -> None:
        if call := self._calls.pop(number, None):
            self._suspects.forget(number)
            _end_with(call, failure)

    # From the server.

    async def receive(self, text: bytes, is_cut: bool) -> None:
        received = [] if is_cut else messages.parse_line(text)
        try:
            for message in received:
                if "method" in message:
                    await self._relay(message)
                else:
                    self._answer(message)
        except RecursionError:  # It could just be read, and cannot be written.
            received = []
        if not received:
            whole = text if is_cut else self._indented.joined(text)
            meant = lost_answers.inspect(whole, is_cut)
            if isinstance(meant, lost_answers.Answer):
                self._lose(meant.number, _TOO_LARGE if is_cut else _BROKEN)
            elif not is_cut:
                self._channel.log_stray(text)
                if meant:
                    self._refuse(meant.id, PARSE_ERROR, "This is not valid JSON-RPC in UTF-8.")

    async def _relay(self, message: Message) -> None:
        if message["method"] == _CANCELLED and self.serves == "no session":
            number = lost_answers.call_number(member(message, "params").get("requestId"))
            if call := self._calls.pop(number or 0, None):  # It ends a subscription.
                call.exchange.settle()
        elif exchange := self._of_its_own_call(message):
            exchange.emit(encode(message))
            await exchange.room()
        elif message["method"] == _PROGRESS and self.serves != "one session":
            return  # Its call is over, and its token would mean another to a client.
        elif exchanges := self._route(message):
            for exchange in exchanges:
                exchange.emit(encode(message))
            for exchange in exchanges:
                await exchange.room()
        elif self.serves != "no session":
            self._hold(encode(message))
        elif "id" in message:
            self._refuse(message["id"], METHOD_NOT_FOUND, "Requests to the client need a session.")

    def _refuse(self, request_id: int | str, code: int, text: str) -> None:
        if self._channel.unread_input <= MAX_UNREAD_INPUT:
            self._channel.write(encode(error_reply(request_id, code, text)))

    def _answer(self, response: Message) -> None:
        if lost_answers.is_parse_error(response):
            self._lose(None, "The MCP server could not read the request.")
        number = lost_answers.call_number(response["id"])
        if number is None or (call := self._calls.get(number)) is None:
            return
        meta = member(response, "result", "_meta")
        if SUBSCRIPTION_ID in meta:
            meta[SUBSCRIPTION_ID] = call.client_id
        call.exchange.answer(response | {"id": call.client_id})
        del self._calls[number]
        self.last_used = self._clock()
        self.has_served |= "result" in response
        if call.method == "initialize" and "result" in response:
            self.greeting = response
        self._suspects.answered(number)
        self._fail_soon(self._suspects.take_certain())

    def _lose(self, number: int | None, reason: str) -> None:
        if number is None:
            working = (number for number, call in self._calls.items() if call.method != _LISTEN)
            self._suspects.add(working, reason)
            self._fail_soon(self._suspects.take_certain())
        elif number in self._calls:
            self._suspects.forget(number)
            self._fail_soon({number: reason})

    def _fail_soon(self, reasons: Mapping[int, str]) -> None:
        for number, reason in reasons.items():
            loop = asyncio.get_running_loop()
            loop.call_later(GRACE_SECONDS, self._fail, number, BackendError(reason))

    def _of_its_own_call(self, message: Message) -> Exchange | None:
        """The call that a notification names. The client's own ids are put back in it."""
        params, meta = member(message, "params"), member(message, "params", "_meta")
        for number, call in self._calls.items():
            if not call.exchange.streams:
                continue
            if meta.get(SUBSCRIPTION_ID) == number:
                meta[SUBSCRIPTION_ID] = call.client_id
                return call.exchange
            if call.server_token is not None and params.get("progressToken") == call.server_token:
                params["progressToken"] = call.client_token
                return call.exchange
        return None

    def _route(self, message: Message) -> list[Exchange]:
        """Where anything else goes. A channel does not say which call it belongs to."""
        working = [
            call.exchange
            for call in self._calls.values()
            if call.exchange.streams and call.method != _LISTEN
        ]
        if self.serves == "no session":
            return working if message["method"] == _LOG and len(working) == 1 else []
        listeners = [listener for listener in self.sessions.values() if listener]
        if "id" in message or message["method"] == _LOG:
            return working[-1:] or listeners[-1:]
        return listeners or working[-1:]

    def _hold(self, message: bytes) -> None:
        self._backlog.append(message)
        self._backlog_bytes += len(message)
        while self._backlog_bytes > MAX_BACKLOG_BYTES:
            self._backlog_bytes -= len(self._backlog.popleft())

    def _flush_backlog(self, exchange: Exchange) -> None:
        while self._backlog:
            exchange.emit(self._backlog.popleft())
        self._backlog_bytes = 0


def _end_with(call: Call, failure: BackendError) -> None:
    if call.exchange.reply.status:
        call.exchange.answer(error_reply(call.client_id, INTERNAL_ERROR, str(failure)))
    else:
        call.exchange.fail(failure)
