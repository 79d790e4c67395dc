"""Enough of an MCP client to greet a server in each era and list its tools. It calls none."""

import itertools
from collections.abc import AsyncIterator
from importlib.metadata import version

from multidict import CIMultiDict

from gateway.backend.bridge import messages
from gateway.backend.bridge.messages import Message
from gateway.backend.protocol import Backend, BackendError, BackendRequest, Credentials, Reply
from gateway.provider.jwts import text, texts
from gateway.sse import EventReader

NAME = "mcp-sso-gateway-doctor"
MAX_PAGES = 1000
MAX_REPLY_BYTES = 32 * 1024 * 1024

_SESSION_VERSION = "2025-11-25"
_SESSIONLESS_VERSION = "2026-07-28"
_META = "io.modelcontextprotocol/"


class Refused(Exception):
    """The server answered, but with no result."""

    def __init__(self, method: str, status: int, error: Message) -> None:
        self.method = method
        self.status = status
        self.error = error


class BadReply(Exception):
    """The message says what the server did, and holds none of its words."""

    def __init__(self, message: str, remedy: str = "") -> None:
        super().__init__(message)
        self.remedy = remedy


Failure = BackendError | Refused | BadReply | TimeoutError
FAILURES = (BackendError, Refused, BadReply, TimeoutError)


class McpClient:
    """Lists tools in the session that `initialize` opened, or else without one."""

    def __init__(self, backend: Backend, credentials: Credentials) -> None:
        self._backend = backend
        self._credentials = credentials
        self._ids = itertools.count(1)
        self._info = {"name": NAME, "version": version("mcp-sso-gateway")}
        self._session: dict[str, str] = {}

    async def initialize(self) -> tuple[str, ...]:
        """The revision that the server chose."""
        params = {"protocolVersion": _SESSION_VERSION, "capabilities": {}, "clientInfo": self._info}
        result, headers = await self._ask("initialize", params, {})
        revision = text(result, "protocolVersion")
        if revision is None:
            raise BadReply("Its answer to initialize names no protocol version.")
        self._session = {"mcp-protocol-version": revision}
        if "mcp-session-id" in headers:
            self._session["mcp-session-id"] = headers["mcp-session-id"]
        ready = {"jsonrpc": "2.0", "method": "notifications/initialized"}
        (await self._send("POST", self._session, messages.encode(ready))).close()
        return (revision,)

    async def discover(self) -> tuple[str, ...]:
        """The revisions that the server offers without a session."""
        revisions = texts(await self._ask_sessionless("server/discover", {}), "supportedVersions")
        if not revisions:
            raise BadReply("Its answer to server/discover names no protocol version.")
        return revisions

    async def tools(self) -> dict[str, object]:
        """Each tool's `inputSchema`, by its name."""
        tools: dict[str, object] = {}
        params: Message = {}
        for _ in range(MAX_PAGES):
            if self._session:
                page, _headers = await self._ask("tools/list", params, self._session)
            else:
                page = await self._ask_sessionless("tools/list", params)
            tools |= _tools_in(page)
            cursor = text(page, "nextCursor")
            if cursor is None:
                return tools
            params = {"cursor": cursor}
        raise BadReply(f"Its list of tools has not ended after {MAX_PAGES} pages.")

    async def end_session(self) -> None:
        if "mcp-session-id" in self._session:
            (await self._send("DELETE", self._session)).close()

    async def _ask_sessionless(self, method: str, params: Message) -> Message:
        meta = {
            f"{_META}protocolVersion": _SESSIONLESS_VERSION,
            f"{_META}clientInfo": self._info,
            f"{_META}clientCapabilities": {},
        }
        headers = {"mcp-protocol-version": _SESSIONLESS_VERSION, "mcp-method": method}
        return (await self._ask(method, {**params, "_meta": meta}, headers))[0]

    async def _ask(
        self, method: str, params: Message, headers: dict[str, str]
    ) -> tuple[Message, dict[str, str]]:
        request = {"jsonrpc": "2.0", "id": next(self._ids), "method": method, "params": params}
        reply = await self._send("POST", headers, messages.encode(request))
        try:
            answer = await _answer_in(reply, request["id"])
        finally:
            reply.close()
        if reply.status != 200 or "error" in answer:
            raise Refused(method, reply.status, messages.member(answer, "error"))
        if not isinstance(answer.get("result"), dict):
            raise BadReply(f"Its answer to {method} is not a JSON-RPC result.")
        return answer["result"], dict(reply.headers)

    async def _send(self, method: str, headers: dict[str, str], body: bytes = b"") -> Reply:
        usual = {"accept": "application/json, text/event-stream"}
        if body:
            usual["content-type"] = "application/json"
        fields = CIMultiDict(usual | headers)
        return await self._backend.send(BackendRequest(method, fields, body, self._credentials))


def _tools_in(page: Message) -> dict[str, object]:
    # Go writes an empty list as null.
    match [] if page.get("tools", {}) is None else page.get("tools"):
        case list(tools) if all(isinstance(tool, dict) and text(tool, "name") for tool in tools):
            return {tool["name"]: tool.get("inputSchema") for tool in tools}
    raise BadReply("Its answer to tools/list is not a list of named tools.")


async def _answer_in(reply: Reply, request_id: object) -> Message:
    """Empty if there is none. A stream is read only up to it, since a server may hold it open."""
    if reply.status == 200 and "content-encoding" in reply.headers:
        raise BadReply(
            "It compresses its reply though asked not to, and by neither gzip nor deflate.",
            "Turn compression off for this path, in the server or the proxy in front of it.",
        )
    if reply.headers.get("content-type", "").lower().startswith("text/event-stream"):
        reader = EventReader(MAX_REPLY_BYTES)
        async for part in _parts(reply):
            for event in reader.feed(part):
                for message in messages.parse_line(event.data):
                    if "method" not in message and message["id"] == request_id:
                        return message
        return {}
    found = messages.parse_line(b"".join([part async for part in _parts(reply)]))
    return found[0] if found else {}


async def _parts(reply: Reply) -> AsyncIterator[bytes]:
    size = 0
    while part := await reply.read():
        size += len(part)
        if size > MAX_REPLY_BYTES:
            raise BadReply(f"It sent a reply of more than {MAX_REPLY_BYTES // 2**20} MB.")
        yield part
