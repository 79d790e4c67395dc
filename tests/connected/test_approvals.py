"""A call that needs both a connection and an approval asks for each once."""

import asyncio

import pytest

from tests.approvals.steps import ACCEPTED, OPENS_LINKS, answer, link_for
from tests.connected.vendor import (
    account_used,
    connect_on_page,
    disconnect,
    is_asked_to_connect,
    token_of,
)
from tests.support.rig import rpc

RULES = [{"tools": ["whoami"], "approval": "self"}]


@pytest.fixture
async def rig(start_rig, vendor):
    return await start_rig(server_app=vendor.app(), servers=[{"auth": "oauth", "rules": RULES}])


async def test_no_one_is_asked_to_approve_before_the_user_has_connected(rig):
    token = await token_of(rig)
    await disconnect(rig)
    assert await is_asked_to_connect(rig, token)


@pytest.mark.parametrize("loss", ["disconnected", "dead", "refused"])
async def test_an_approval_waits_while_its_user_connects(rig, vendor, clock, loss):
    token = await token_of(rig)
    clock.advance(300)
    await answer(rig, await link_for(rig, token, rpc()))
    if loss == "disconnected":
        await disconnect(rig)
    elif loss == "dead":
        vendor.refresh_tokens.clear()
        clock.advance(301)
    else:
        vendor.answer("/mcp", 401)
        await rig.call(token, rpc("tools/list"))
    assert await is_asked_to_connect(rig, token)
    vendor.quirks.clear()
    await connect_on_page(rig, account="mended")
    assert await account_used(rig, token) == "mended"


async def test_an_approval_outlasts_a_refresh_that_fails(rig, vendor, clock):
    token = await token_of(rig)
    clock.advance(300)
    await answer(rig, await link_for(rig, token, rpc()))
    clock.advance(301)
    vendor.answer("/token", 503)
    assert (await rig.call(token)).status == 503
    vendor.quirks.clear()
    assert await account_used(rig, token) == "octocat"


async def test_a_2026_client_is_led_through_both_links(rig):
    def call(**params):
        message = rpc(params={"name": "whoami", "_meta": OPENS_LINKS, **params})
        return asyncio.create_task(rig.call(token, message))

    token = await token_of(rig)
    await disconnect(rig)
    (key,) = (await call()).json["result"]["inputRequests"]
    held = call(inputResponses={key: {"action": "accept"}})
    await connect_on_page(rig, account="mended")
    (question,) = (await held).json["result"]["inputRequests"].values()
    held = call(inputResponses=ACCEPTED)
    await answer(rig, question["params"]["url"])
    assert (await held).json["result"]["structuredContent"] == {"subject": "mended"}
