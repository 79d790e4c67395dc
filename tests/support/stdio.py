"""Drives a stdio backend as the web layer does."""

import json
import os
import sys
from pathlib import Path

from multidict import CIMultiDict

from gateway.backend.protocol import BackendRequest, Credentials

PUPPET = (sys.executable, "-IS", str(Path(__file__).with_name("stdio_puppet.py")))
SDK_SERVER = (sys.executable, str(Path(__file__).with_name("stdio_sdk_server.py")))
ENVELOPE = {"io.modelcontextprotocol/protocolVersion": "2026-07-28"}


def credentials(subject="a", scopes="read", client="app"):
    return Credentials(
        subject,
        (
            ("X-Auth-Subject", subject),
            ("X-Auth-Client", client),
            ("X-Auth-Scopes", scopes),
            ("X-Auth-Assertion", "short.lived.jwt"),
        ),
    )


def rpc(method="ping", id=1, **params):
    message = {"jsonrpc": "2.0", "method": method, "params": params}
    return message if id is None else message | {"id": id}


def mirrored(method, params):
    """The headers that 2026-07-28 demands."""
    named = [("mcp-name", params["name"])] if "name" in params else []
    return [("mcp-protocol-version", "2026-07-28"), ("mcp-method", method), *named]


def is_running(pid):
    try:
        os.kill(pid, 0)
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except ProcessLookupError:
        return False
    except FileNotFoundError:
        return sys.platform != "linux"


async def body_of(reply):
    parts = []
    while part := await reply.read():
        parts.append(part)
    return b"".join(parts)


def events_in(body):
    return [json.loads(line[6:]) for line in body.splitlines() if line.startswith(b"data: ")]


async def messages_of(reply):
    body = await body_of(reply)
    if ("content-type", "application/json") in reply.headers.items():
        return [json.loads(body)]
    return events_in(body)


NOTE = {"method": "notifications/message", "params": {"level": "info", "data": "working"}}


class Caller:
    """Speaks 2026-07-28 until it is initialized, and then within its session."""

    def __init__(self, backend, session=None, query="", **identity):
        self.query = query
        self.backend = backend
        self.session = session
        self.credentials = credentials(**identity)

    async def http(self, method, body=b"", headers=()):
        session = [("mcp-session-id", self.session)] if self.session else []
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        fields = CIMultiDict([*session, *headers])
        request = BackendRequest(method, fields, body, self.credentials, self.query)
        return await self.backend.send(request)

    async def post(self, method="ping", id=1, _meta=None, **params):
        meta = (_meta or {}) | ({} if self.session else ENVELOPE)
        headers = [] if self.session else mirrored(method, params)
        return await self.http("POST", rpc(method, id, _meta=meta, **params), headers)

    async def call(self, method="ping", **params):
        return (await messages_of(await self.post(method, **params)))[-1]["result"]

    async def hold(self, **params):
        """A call that has reached the server, and stays unanswered until `release`."""
        return await self.post(say=[NOTE], then="hold", **params)

    async def initialize(self):
        reply = await self.http("POST", rpc("initialize"))
        self.session = dict(reply.headers)["mcp-session-id"]
        self.pid = (await messages_of(reply))[0]["result"]["pid"]
        return self
