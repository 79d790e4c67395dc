"""What is open under a connection ends with it."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from gateway.connected.records import ConnectionStore
from gateway.demo.hosting import hosted, loopback_socket
from tests.backend.test_sse_bridge import OldServer
from tests.connected.vendor import connect_on_page, disconnect, replica_of, token_of
from tests.support.rig import eventually, rpc


@pytest.fixture
async def rig(start_rig):
    return await start_rig(servers=[{"auth": "key"}])


def reconnect(rig):
    return connect_on_page(rig, key="newer")


@asynccontextmanager
async def calling_all_the_time(client, token):
    """Each call checks the token anew when that is due, before the watcher would."""

    async def call():
        while True:
            await client.call(token, rpc("ping"))

    calling = asyncio.create_task(call())
    try:
        yield
    finally:
        calling.cancel()
        await asyncio.wait([calling])


@pytest.mark.parametrize("change", [disconnect, reconnect])
async def test_a_stream_ends_with_its_key_on_every_replica(rig, change):
    token = await token_of(rig, key="older")
    async with replica_of(rig) as replica, rig.stream(token), replica.stream(token):
        await eventually(lambda: rig.server.open_streams == 2)
        await change(rig)
        await eventually(lambda: rig.server.open_streams == 0, 20)


async def test_a_stream_ends_though_its_token_is_never_due_for_a_check(rig):
    token = await token_of(rig, key="older")
    async with rig.stream(token):
        await eventually(lambda: rig.server.open_streams == 1)
        async with calling_all_the_time(rig, token):
            await disconnect(rig)
            await eventually(lambda: rig.server.open_streams == 0, 20)


@pytest.mark.parametrize("listens_by", ["GET", "POST"])
async def test_the_next_stream_has_the_new_key_and_stays_open(rig, listens_by):
    def stream():
        if listens_by == "GET":
            return replica.stream(token)
        headers = {"Authorization": f"Bearer {token}"}
        return rig.http.post(replica.mcp_url, json=rpc("subscriptions/listen"), headers=headers)

    token = await token_of(rig, key="older")
    rig.server.handler = rig.server.hold_stream
    async with replica_of(rig) as replica, stream() as older:
        await reconnect(rig)
        async with stream() as newer:
            assert rig.server.requests[-1].headers["Authorization"] == "Bearer newer"
            await asyncio.wait_for(older.read(), 20)
            await asyncio.sleep(0.5)  # for more checks
            assert not newer.content.is_eof() and rig.server.open_streams == 1


async def test_a_stream_that_opens_while_its_key_is_being_replaced_ends(rig, clock, monkeypatch):
    token, put = await token_of(rig, key="older"), ConnectionStore.put
    is_saving, may_save = asyncio.Event(), asyncio.Event()

    async def put_slowly(*given):
        is_saving.set()
        await may_save.wait()
        await put(*given)

    monkeypatch.setattr(ConnectionStore, "put", put_slowly)
    connecting = asyncio.create_task(reconnect(rig))
    await is_saving.wait()
    clock.advance(1)
    async with rig.stream(token):
        may_save.set()
        await connecting
        assert rig.server.requests[-1].headers["Authorization"] == "Bearer older"
        await eventually(lambda: rig.server.open_streams == 0, 10)


async def test_a_stream_gets_the_new_key_however_its_method_is_spelled(rig):
    token = await token_of(rig, key="older")
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    body = json.dumps(rpc("subscriptions/listen")).replace("/", "\\/")  # as PHP and Swift write it
    async with replica_of(rig) as replica:
        await replica.call(token)
        await reconnect(rig)
        rig.server.handler = rig.server.hold_stream
        async with rig.http.post(replica.mcp_url, data=body, headers=headers):
            assert rig.server.requests[-1].headers["Authorization"] == "Bearer newer"


async def test_an_sse_session_does_not_go_on_under_another_account(start_rig, vendor):
    server = OldServer()
    async with hosted(vendor.app(), loopback_socket()) as url:
        settings = {"transport": "sse", "auth": "oauth", "oauth": {"issuer": url}}
        rig = await start_rig(server_app=server.app(), servers=[settings])
        token = await token_of(rig, origins=[url], account="ada")
        opened = await rig.call(token, rpc("initialize"))
        session = {"Mcp-Session-Id": opened.headers["Mcp-Session-Id"]}
        await connect_on_page(rig, origins=[url], account="bob")
        assert (await rig.call(token, headers=session)).status == 404
        await rig.call(token, rpc("initialize"))
    sent = [get.headers.get("Authorization", "").removeprefix("Bearer ") for get in server.gets]
    assert [vendor.access_tokens[each][0].account for each in sent] == ["ada", "bob"]
