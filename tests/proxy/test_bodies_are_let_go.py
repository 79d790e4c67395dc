"""However a call ends, its body is freed then, since it stops counting against its user's limit.

The garbage collector counts objects and not bytes, so it may come gigabytes later.
"""

import asyncio
import gc
import json
import sys
import tracemalloc

import pytest
from aiohttp import web
from structlog.testing import capture_logs

from gateway.backend.stdio.process import Process
from gateway.config.models.servers import ServerSettings
from gateway.errors import Unavailable
from gateway.proxy import relay
from gateway.proxy.server_credentials import ServerCredentials
from tests.support.rig import eventually, rpc
from tests.support.tools import free_port
from tests.support.wire import Wire, call_body, call_head

SIZE = 1_000_000
BODY = call_body(SIZE)
READERS = [
    tracemalloc.Filter(True, f"*/{file}.py")
    for file in ("http/reading", "policy/strict_json", "stdio/process", "json/decoder")
]


@pytest.fixture(autouse=True)
def without_the_collector():
    gc.disable()
    yield
    tracemalloc.stop()
    gc.enable()


def bytes_held():
    return sum(each.size for each in tracemalloc.take_snapshot().filter_traces(READERS).traces)


async def sending(rig, token=None, body=BODY, length=None, headers=()):
    wire, token = await Wire.to(rig.url), token or rig.direct_token()
    tracemalloc.start()
    await wire.send(call_head(token, length or len(body), *headers) + body)
    return wire


async def is_let_go():
    return await eventually(lambda: bytes_held() < SIZE // 2, seconds=5)


async def never_answer(_):
    await asyncio.Event().wait()


async def test_after_a_hang_up_during_the_upload(rig):
    wire = await sending(rig, length=2 * SIZE)
    await eventually(lambda: bytes_held() > SIZE)
    wire.close()
    assert await is_let_go()


async def test_after_a_hang_up_during_the_call(rig):
    rig.server.handler = rig.server.hold_stream
    wire = await sending(rig)
    await eventually(lambda: rig.server.requests)
    assert bytes_held() > SIZE
    wire.close()
    assert await is_let_go()


async def test_after_a_hang_up_just_as_the_reply_begins(rig):
    async def answer_too_late(request):
        wire.close()
        return await rig.server.hold_stream(request)

    rig.server.handler = answer_too_late
    wire = await sending(rig)
    await eventually(lambda: rig.server.requests)
    assert await is_let_go()


async def test_after_a_hang_up_that_a_write_finds(rig, monkeypatch, caplog):
    async def write_too_late(relaying, stream, _):
        await asyncio.sleep(0)
        relaying._request.transport.abort()
        await write(relaying, stream, b"data: {}\n\n")

    write = relay.Relay._write
    monkeypatch.setattr(relay.Relay, "_write", write_too_late)
    rig.server.handler = rig.server.hold_stream
    await (await sending(rig)).until_closed()
    assert await is_let_go()
    assert "Error handling request" not in caplog.text


async def hang_up(request):
    request.transport.abort()
    return web.Response()


async def refuse(_):
    return web.Response(status=401)


async def break_off(request):
    stream = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await stream.prepare(request)
    await asyncio.sleep(0.05)
    return await hang_up(request)


@pytest.mark.parametrize(
    "handler, status", [(None, 200), (hang_up, 502), (refuse, 502), (break_off, 200)]
)
async def test_after_the_servers_answer_or_fault(rig, handler, status):
    rig.server.handler = handler
    wire = await sending(rig)
    assert await wire.status() == status
    assert await is_let_go()


async def test_when_the_server_cannot_be_reached(start_rig):
    rig = await start_rig(servers=[{"url": f"http://127.0.0.1:{free_port()}/mcp"}])
    wire = await sending(rig)
    assert await wire.status() == 502
    assert await is_let_go()


def stdio(program):
    return [{"url": None, "command": [sys.executable, "-c", program]}]


async def sending_without_a_session(rig, method, **params):
    meta = {"io.modelcontextprotocol/protocolVersion": "2026-07-28"}
    body = json.dumps(rpc(method, {"_meta": meta, **params})).encode()
    headers = ("MCP-Protocol-Version: 2026-07-28", f"Mcp-Method: {method}")
    return await sending(rig, body=body, headers=headers)


@pytest.mark.parametrize("method, status", [("tools/list", 502), ("server/discover", 400)])
async def test_when_a_stdio_server_dies_of_it(start_rig, method, status):
    rig = await start_rig(servers=stdio("input()"))
    wire = await sending_without_a_session(rig, method, x="x" * SIZE)
    assert await wire.status() == status
    assert await is_let_go()


async def test_an_idle_stdio_server_does_not_hold_its_last_reply(start_rig):
    reply = f"{{'jsonrpc': '2.0', 'id': 1, 'result': {{'x': 'x' * {SIZE}}}}}"
    program = f"import json; input(); print(json.dumps({reply}), flush=True); input()"
    rig = await start_rig(servers=stdio(program))
    wire = await sending_without_a_session(rig, "tools/list")
    assert await wire.status() == 200
    assert await is_let_go()


def test_a_stdio_server_that_is_stopped_before_its_start_holds_no_input():
    process = Process(ServerSettings(command=["never-run"]), {})
    process.write(BODY)
    process.stop()
    assert process.unread_input == 0


@pytest.mark.parametrize("fault", [ValueError, BrokenPipeError])
async def test_after_a_crash(rig, monkeypatch, fault):
    async def crash(*_):
        raise fault

    monkeypatch.setattr(ServerCredentials, "_build", crash)
    with capture_logs() as logs:
        assert await (await sending(rig)).status() == 500
    assert "request.crashed" in [line["event"] for line in logs]
    assert await is_let_go()


async def test_when_the_store_fails_during_the_upload(rig, clock, monkeypatch):
    async def fail():
        raise Unavailable("store", "down")

    wire = await sending(rig, body=BODY[:-1], length=len(BODY))
    await eventually(lambda: bytes_held() > SIZE)
    monkeypatch.setattr(rig.gateway.resources.store, "recent_revocations", fail)
    clock.advance(1)
    await wire.send(BODY[-1:])
    assert await wire.status() == 503
    assert await is_let_go()


async def test_after_a_revocation(rig):
    rig.server.handler = never_answer
    tokens = await rig.sign_in()
    wire = await sending(rig, tokens["access_token"])
    await eventually(lambda: rig.server.requests)
    await rig.revoke(tokens["refresh_token"])
    assert await wire.status() == 401
    assert await is_let_go()


@pytest.mark.parametrize(
    "body, length, status",
    [
        (BODY[:-1], None, 400),
        (BODY.replace(b'"whoami"', b"1"), None, 400),
        (BODY.replace(b"whoami", b"secret"), None, 403),
        (BODY, 2 * SIZE, 408),
    ],
    ids=["not JSON", "no name", "denied", "too slow"],
)
async def test_after_a_refusal(start_rig, body, length, status):
    rules = [{"tools": ["secret"], "deny": True}]
    rig = await start_rig(servers=[{"rules": rules}], limits={"read_timeout": 2})
    wire = await sending(rig, body=body, length=length)
    assert await wire.status() == status
    assert await is_let_go()
