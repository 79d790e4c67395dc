"""The Streamable HTTP server that clients see in place of a bridged one.

Protocol revisions are not translated. Each request goes to the server as it was written, and the
server's own answer tells the client whether to fall back to an earlier revision.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Collection

from multidict import CIMultiDict

from gateway.backend.bridge import messages, versions
from gateway.backend.bridge.bridge import Bridge, Serves
from gateway.backend.bridge.channel import Delivery, Transport
from gateway.backend.bridge.exchange import AS_JSON, Exchange
from gateway.backend.bridge.identity import covers
from gateway.backend.bridge.messages import Message, Refusal
from gateway.backend.bridge.slots import Slots
from gateway.backend.protocol import BackendError, BackendRequest, Reply
from gateway.backend.reply import BufferedReply
from gateway.clock import Clock
from gateway.config.models.servers import ServerSettings
from gateway.errors import drop_tracebacks
from gateway.jsonrpc import INTERNAL_ERROR, METHOD_NOT_FOUND, error_reply

PROBE_SECONDS = 20.0
"""How long `server/discover` may take. Some 2025 servers ignore what they do not know."""

# With a missing client capability, and an unsupported version.
_BAD_REQUEST_CODES = (versions.HEADER_MISMATCH, -32021, -32022)
_NO_SESSION = "Send initialize first, and then its Mcp-Session-Id with every request."


class BridgedBackend:
    def __init__(
        self, server: ServerSettings, transport: Transport, clock: Clock = time.monotonic
    ) -> None:
        self._transport = transport
        self._slots = Slots(server, transport, clock)
        self._serves: Serves = "many sessions" if server.process_per == "user" else "one session"

    async def send(self, request: BackendRequest) -> Reply:
        request_id = None
        try:
            if request.method != "POST":
                return self._get_or_delete(request)
            posted, batch = messages.parse_post(request.body)
            if not batch and messages.is_request(posted[0]):
                request_id = posted[0]["id"]
            replying = self._post(request, posted, batch)
            del posted  # or it would be held for as long as the answer takes
            return await replying
        except Refusal as refusal:
            drop_tracebacks(refusal)
            reply = _whole(refusal.status, error_reply(request_id, refusal.code, str(refusal)))
            reply.headers.extend(refusal.headers)
            return reply

    async def check(self) -> None:
        await self._transport.check()

    def grants_in_use(self) -> Collection[str]:
        return self._slots.grants_in_use()

    def release(self, grant: str) -> None:
        self._slots.release(grant)

    async def close(self) -> None:
        await self._slots.close()
        await self._transport.close()

    def _get_or_delete(self, request: BackendRequest) -> Reply:
        if "mcp-session-id" not in request.headers:
            raise Refusal(405, _NO_SESSION, headers=[("allow", "POST")])
        bridge, session = self._session(request)
        if request.method == "GET":
            return bridge.listen(session).reply
        if bridge.serves == "many sessions":
            bridge.close_session(session)
        else:
            bridge.end(BackendError("The client ended the session."))
        return _whole(200)

    def _post(
        self, request: BackendRequest, posted: list[Message], batch: bool
    ) -> Awaitable[Reply]:
        first, headers = posted[0], request.headers
        for message in filter(messages.is_request, posted):
            versions.check_headers(message, headers)
        accept = ",".join(headers.getall("accept", ())).lower() or "*/*"
        streams = "text/event-stream" in accept or "*/*" in accept
        if not streams and (batch or first.get("method") == "subscriptions/listen"):
            raise Refusal(406, "This request is answered with text/event-stream.")
        if any(message.get("method") == "initialize" for message in posted):
            if batch or not messages.is_request(first):
                raise Refusal(400, "initialize must be a request, and sent by itself.")
            return self._initialize(request, first)
        if "mcp-session-id" in headers:
            bridge, session = self._session(request)
            if not any(map(messages.is_request, posted)):
                return _accepted(bridge.tell(posted, session))
            exchange = bridge.ask(posted, session, streams=streams)
            if batch:
                exchange.open_stream()
            return exchange.reply.begun()
        if batch or "method" not in first or not versions.is_sessionless(first, headers):
            raise Refusal(400, _NO_SESSION)
        return self._sessionless(request, first, streams)

    def _session(self, request: BackendRequest) -> tuple[Bridge, str]:
        session = request.headers.get("mcp-session-id", "")
        identity = self._transport.identity(request)
        for bridge in self._slots.owned_by(request.credentials.owner):
            if session in bridge.sessions and covers(identity, bridge.identity):
                bridge.used_by(request, session)
                return bridge, session
        raise Refusal(404, "The session has ended. Send initialize to start a new one.")

    def _bridge_for(self, request: BackendRequest, serves: Serves, version: object) -> Bridge:
        """One that can be shared and was opened for just this caller, or else a new one."""
        wanted = serves, version, self._transport.identity(request)
        shareable = (
            self._slots.owned_by(request.credentials.owner) if serves != "one session" else ()
        )
        for bridge in shareable:
            if (bridge.serves, bridge.version_asked, bridge.identity) == wanted:
                break
        else:
            bridge = self._slots.start(request, serves)
            bridge.version_asked = version
        bridge.used_by(request)
        return bridge

    async def _initialize(self, request: BackendRequest, message: Message) -> Reply:
        version = messages.member(message, "params").get("protocolVersion")
        while True:
            bridge = self._bridge_for(request, self._serves, version)
            async with bridge.greeting_turn:
                if bridge.ended:  # The session that came first did not get going.
                    continue
                if bridge.greeting:
                    reply: Reply = _whole(200, bridge.greeting | {"id": message["id"]})
                else:
                    reply = await _opening_reply(bridge, bridge.ask([message], streams=False))
            if bridge.greeting:
                session = secrets.token_urlsafe(24)
                bridge.used_by(request, session)
                reply.headers["mcp-session-id"] = session
            return reply

    def _sessionless(
        self, request: BackendRequest, message: Message, streams: bool
    ) -> Awaitable[Reply]:
        if not messages.is_request(message):  # This revision has none: closing a stream cancels.
            return _accepted([])
        bridge = self._bridge_for(request, "no session", None)
        if message["method"] == "server/discover":
            return _discover(bridge, message)
        return bridge.ask([message], streams=streams, status_of=_status).reply.begun()


async def _accepted(deliveries: list[Delivery]) -> Reply:
    """Only once the server has them, so that the client's next message cannot overtake these."""
    for delivery in deliveries:
        await asyncio.wait([delivery])
        if delivery.cancelled():
            raise BackendError("The session ended before the MCP server had the message.")
        if failure := delivery.result():
            raise failure
    return _whole(202)


async def _discover(bridge: Bridge, request: Message) -> Reply:
    """A 2025 server refuses this probe, or dies of it. A 400 sends the client on to initialize."""
    exchange = bridge.ask(
        [request], streams=False, status_of=lambda answer: 200 if "result" in answer else 400
    )
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            return await _opening_reply(bridge, exchange)
    except Refusal:
        raise
    except (BackendError, TimeoutError) as failure:
        drop_tracebacks(failure)
        text = str(failure) or "The MCP server does not answer server/discover."
        return _whole(400, error_reply(request["id"], INTERNAL_ERROR, text))


async def _opening_reply(bridge: Bridge, exchange: Exchange) -> Reply:
    """A channel whose opening failed is of no use, and must not keep its slot."""
    try:
        return await exchange.reply.begun()
    finally:
        if not (bridge.has_served or bridge.attended):
            bridge.end(BackendError("The MCP server refused the connection."))


def _status(response: Message) -> int:
    code = messages.member(response, "error").get("code")
    if code == METHOD_NOT_FOUND:
        return 404
    return 400 if code in _BAD_REQUEST_CODES else 200


def _whole(status: int, message: Message | None = None) -> BufferedReply:
    reply = BufferedReply(None, asyncio.get_running_loop())
    reply.begin(status, CIMultiDict(AS_JSON if message else {}))
    if message:
        reply.feed(messages.encode(message))
    return reply
