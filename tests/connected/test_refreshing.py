"""Keeping a connection's tokens alive, and losing nothing to an outage."""

import asyncio

import pytest

from gateway.connected.records import ConnectionStore
from gateway.errors import Unavailable
from tests.connected.vendor import (
    PAGE,
    account_used,
    connect_on_page,
    disconnect,
    is_asked_to_connect,
    replica_of,
    token_of,
)
from tests.support.rig import eventually, rpc


def hold_refreshes(vendor):
    """Refreshes are carried out, and their replies wait for the event that is returned."""
    release = asyncio.Event()

    async def held(request, handler):
        reply = await handler(request)
        await release.wait()
        return reply

    vendor.quirks["/token"] = held
    return release


async def test_a_cached_credential_costs_no_read_of_the_store(rig, monkeypatch):
    token = await token_of(rig)
    await account_used(rig, token)
    monkeypatch.delattr(ConnectionStore, "get")
    assert await account_used(rig, token) == "octocat"


async def test_a_token_with_no_stated_expiry_is_given_none(rig, vendor, clock):
    rig.provider.access_ttl = 10**7
    vendor.edit("/token", expires_in=None, refresh_token=None)
    token = await token_of(rig)
    vendor.access_tokens = {k: (v[0], float("inf")) for k, v in vendor.access_tokens.items()}
    clock.advance(7200)
    assert await account_used(rig, token) == "octocat"


@pytest.mark.parametrize("cause", ["expiry", "401"])
async def test_clients_and_replicas_share_one_refresh(rig, vendor, clock, cause):
    tokens = await token_of(rig), (await rig.sign_in())["access_token"]
    async with replica_of(rig) as replica:
        callers = [(each, token) for each in (rig, replica) for token in tokens]
        for caller in callers:
            await account_used(*caller)
        vendor.access_tokens.clear()
        clock.advance(601 if cause == "expiry" else 0)
        release = hold_refreshes(vendor)
        calls = asyncio.gather(*(account_used(*caller) for caller in callers * 2))
        await eventually(lambda: vendor.refreshes)
        await asyncio.sleep(0.15)  # for the others to reach the lock
        release.set()
        assert await calls == ["octocat"] * 8
    assert len(vendor.refreshes) == 1


async def test_after_a_401_what_another_replica_stored_is_tried_first(rig, vendor):
    """At Notion, a refresh ends the earlier access tokens."""
    token = await token_of(rig)
    async with replica_of(rig) as replica:
        await account_used(replica, token)
        vendor.access_tokens.clear()
        await account_used(rig, token)
        await account_used(replica, token)
    assert len(vendor.refreshes) == 1


async def test_a_stored_refresh_token_spares_the_user_a_new_consent(rig, vendor, clock):
    await token_of(rig)
    clock.advance(86_400)
    assert await account_used(rig, (await rig.sign_in())["access_token"]) == "octocat"
    assert len(vendor.at("/authorize")) == 2  # the first visit's page, and its form


async def test_a_rotated_token_outlasts_a_failed_write(rig, vendor, clock, monkeypatch):
    token, change, failures = await token_of(rig), ConnectionStore.change, [1, 2]

    async def failing(self, *arguments):
        if failures and failures.pop():
            raise Unavailable("store", "the disk is full")
        return await change(self, *arguments)

    monkeypatch.setattr(ConnectionStore, "change", failing)
    for _ in range(2):
        clock.advance(601)
        assert await account_used(rig, token) == "octocat"
    assert (failures, len(vendor.refreshes)) == ([], 2)


async def test_a_rotated_token_outlasts_its_lock(rig, vendor, clock):
    """Another replica then finds the spent token, and is told that the grant is dead."""
    token, release = await token_of(rig), hold_refreshes(vendor)
    async with replica_of(rig) as replica:
        clock.advance(601)
        call = asyncio.create_task(account_used(rig, token))
        await eventually(lambda: len(vendor.access_tokens) == 2)
        vendor.quirks.clear()
        clock.advance(20)
        await replica.call(token)
        release.set()
        assert await call == await account_used(replica, token) == "octocat"


async def test_a_reconnection_during_a_refresh_stands(rig, vendor, clock):
    token, release = await token_of(rig), hold_refreshes(vendor)
    clock.advance(601)
    call = asyncio.create_task(rig.call(token))
    await eventually(lambda: len(vendor.access_tokens) == 2)
    vendor.quirks.clear()
    await connect_on_page(rig, account="wider")
    release.set()
    await call
    assert await account_used(rig, token) == "wider"
    clock.advance(601)
    assert await account_used(rig, token) == "wider"


async def test_a_refresh_is_stored_though_its_caller_hangs_up(rig, vendor, clock):
    token, release = await token_of(rig), hold_refreshes(vendor)
    clock.advance(601)
    call = asyncio.create_task(rig.call(token))
    await eventually(lambda: vendor.refreshes)
    call.cancel()
    await asyncio.wait([call])
    release.set()
    assert await account_used(rig, token) == "octocat"
    assert len(vendor.refreshes) == 1


async def test_a_refresh_does_not_undo_a_disconnect(rig, vendor, clock):
    token, release = await token_of(rig), hold_refreshes(vendor)
    clock.advance(601)
    call = asyncio.create_task(is_asked_to_connect(rig, token))
    await eventually(lambda: vendor.refreshes)
    await disconnect(rig)
    release.set()
    assert await call
    assert vendor.secrets == []


async def test_an_outage_or_a_firewall_loses_nothing(rig, vendor, clock):
    token = await token_of(rig)
    clock.advance(601)
    page = {"text": "<h1>Blocked</h1>", "headers": {"Content-Type": "text/html"}}
    for status, answer in [
        (500, {"error": "invalid_grant"}),
        (429, {"error": "slow_down"}),
        (403, page),
        (401, page),
        (200, page),
        (403, {"error": "forbidden"}),
        (400, {"error": "invalid_request"}),
        (302, {"headers": {"Location": "/login"}}),
        (200, {"ok": False, "error": "ratelimited"}),
    ]:
        vendor.answer("/token", status, **answer)
        asked = len(vendor.refreshes)
        reply = await rig.call(token, rpc("tools/list"))
        assert (reply.status, len(vendor.refreshes)) == (503, asked + 1), (status, answer)
        assert PAGE in reply.json["error"]["message"]
    vendor.quirks.clear()
    assert await account_used(rig, token) == "octocat"


async def test_a_token_serves_to_its_end_while_refreshes_fail(rig, vendor, clock):
    token = await token_of(rig)
    vendor.answer("/token", 429, headers={"Retry-After": "50"})
    clock.advance(580)
    for _ in range(3):
        assert await account_used(rig, token) == "octocat"
    assert len(vendor.refreshes) == 1
    clock.advance(30)
    reply = await rig.call(token)
    assert (reply.status, reply.headers["Retry-After"]) == (503, "50")
    vendor.quirks.clear()
    assert await account_used(rig, token) == "octocat"


async def test_an_account_with_no_refresh_token_does_not_fall_back_to_the_last(rig, vendor, clock):
    token = await token_of(rig, account="work")
    vendor.edit("/token", refresh_token=None)
    await connect_on_page(rig, account="private")
    assert await account_used(rig, token) == "private"
    clock.advance(601)
    assert await is_asked_to_connect(rig, token)
    assert vendor.refreshes == []


async def test_a_server_that_refuses_every_token_gets_one_refresh(rig, vendor):
    token = await token_of(rig)
    vendor.answer("/mcp", 401)
    for _ in range(3):
        assert await is_asked_to_connect(rig, token)
    assert len(vendor.refreshes) == 1
    vendor.quirks.clear()
    assert await account_used(rig, token) == "octocat"


async def test_a_lost_registration_is_made_anew(rig, vendor, clock):
    token = await token_of(rig)
    vendor.clients.clear()
    clock.advance(601)
    assert await is_asked_to_connect(rig, token)
    await connect_on_page(rig, account="again")
    assert await account_used(rig, token) == "again"
