"""What a client is told when its user's connection is missing, dead or too narrow."""

import asyncio

import pytest
from aiohttp import web

from gateway.connected.records import ConnectionStore
from tests.connected.vendor import (
    PAGE,
    account_used,
    connect_on_page,
    disconnect,
    is_asked_to_connect,
    personal_token,
    sign_in,
    token_of,
)
from tests.support.rig import eventually, rpc

LISTS = ("initialize", "tools/list", "prompts/list", "resources/list", "server/discover")
OPENS_URLS = {"elicitation": {"url": {}}}


def modern(capabilities, **params):
    meta = {
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": capabilities,
    }
    return rpc(params={"name": "whoami", "_meta": meta, **params})


def end_at_vendor(vendor):
    vendor.access_tokens.clear()
    vendor.refresh_tokens.clear()


def demand_scope(vendor, scope):
    async def quirk(request, handler):
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        approval, _ = vendor.access_tokens.get(token, (None, 0))
        if approval and scope not in approval.request["scope"].split():
            challenge = f'Bearer error="insufficient_scope", scope="{scope}"'
            return web.Response(status=403, headers={"WWW-Authenticate": challenge})
        return await handler(request)

    vendor.quirks["/mcp"] = quirk


@pytest.mark.parametrize("state", ["missing", "dead", "refused", "narrow"])
async def test_a_lists_challenge_leads_to_the_browser(rig, vendor, state):
    tokens = await sign_in(rig)
    if state == "missing":
        await disconnect(rig)
    elif state == "dead":
        end_at_vendor(vendor)
    elif state == "refused":
        vendor.answer("/mcp", 401)
    else:
        demand_scope(vendor, "more")
    for method in LISTS:
        reply = await rig.call(tokens["access_token"], rpc(method))
        assert reply.status == 401
        assert f'resource_metadata="{rig.url}/' in reply.headers["WWW-Authenticate"]
        assert PAGE in reply.json["error_description"]
    assert (await rig.refresh(tokens["refresh_token"])).json["error"] == "invalid_grant"
    if state == "refused":
        vendor.quirks.clear()
    assert await account_used(rig, await token_of(rig, account="mended")) == "mended"
    assert (await rig.refresh(tokens["refresh_token"])).status == 200
    assert (await rig.audit("mcp.refused"))[0]["user"] == "auth0|editor"


async def test_every_method_carries_the_credential_and_no_list_comes_back_empty(rig, vendor):
    token = await personal_token(rig, await token_of(rig))
    reads = rpc("prompts/get", {"name": "p"}), rpc("resources/read", {"uri": "note://1"})
    messages = [*map(rpc, LISTS), *reads]
    vendor.seen.clear()
    for message in messages:
        await rig.call(token, message)
    (issued,) = vendor.access_tokens
    assert [each.headers["Authorization"] for each in vendor.seen] == [f"Bearer {issued}"] * 7
    end_at_vendor(vendor)
    for message in messages:
        reply = (await rig.call(token, message)).json
        assert f"{rig.url}{PAGE}?server=/mcp" in reply["error"]["message"]
    notice = {"jsonrpc": "2.0", "method": "notifications/initialized"}
    assert (await rig.call(token, notice)).status == 403


async def test_a_server_that_challenges_only_tool_calls_is_connected_at_sign_in(rig, vendor):
    async def open_but_for_calls(request, handler):
        if "Authorization" in request.headers:
            return await handler(request)
        return web.json_response({"jsonrpc": "2.0", "id": 1, "result": {}})

    vendor.quirks["/mcp"] = open_but_for_calls
    assert await account_used(rig, await token_of(rig)) == "octocat"


async def test_a_2025_client_gets_url_elicitation_only_if_it_declared_it(rig, vendor):
    able, forms_only = await token_of(rig), (await rig.sign_in())["access_token"]
    await rig.call(able, rpc("initialize", {"capabilities": OPENS_URLS}))
    await rig.call(forms_only, rpc("initialize", {"capabilities": {"elicitation": {}}}))
    await rig.restart()
    end_at_vendor(vendor)
    reply = await rig.call(able)
    (asked,) = reply.json["error"]["data"]["elicitations"]
    assert (reply.status, reply.json["error"]["code"]) == (200, -32042)
    assert (asked["mode"], asked["url"]) == ("url", f"{rig.url}{PAGE}?server=/mcp")
    assert await is_asked_to_connect(rig, forms_only)
    await connect_on_page(rig, account="mended")
    assert await account_used(rig, able) == "mended"


async def test_a_2026_clients_accepted_retry_waits_for_the_user(rig):
    token = await token_of(rig)
    await disconnect(rig)
    plain = (await rig.call(token, modern({}))).json["result"]
    assert (plain["isError"], plain["resultType"]) == (True, "complete")
    asked = (await rig.call(token, modern(OPENS_URLS))).json["result"]
    ((key, question),) = asked["inputRequests"].items()
    assert (asked["resultType"], question["params"]["mode"]) == ("input_required", "url")

    def retry(action):
        return rig.call(token, modern(OPENS_URLS, inputResponses={key: {"action": action}}))

    assert (await retry("decline")).json["result"]["isError"]
    held = asyncio.create_task(retry("accept"))
    await connect_on_page(rig, account="mended")
    assert (await held).json["result"]["structuredContent"] == {"subject": "mended"}


async def test_a_held_retry_goes_on_under_the_rules_as_they_then_are(rig, monkeypatch):
    token, get, looks = await token_of(rig), ConnectionStore.get, []
    await disconnect(rig)
    monkeypatch.setattr(ConnectionStore, "get", lambda *given: looks.append(1) or get(*given))
    accepted = {"mcp-sso-gateway/connection": {"action": "accept"}}
    held = asyncio.create_task(rig.call(token, modern(OPENS_URLS, inputResponses=accepted)))
    await eventually(lambda: len(looks) > 1)
    rig.reload(servers=[{"auth": "oauth", "rules": [{"tools": ["add_note"]}]}])
    await connect_on_page(rig)
    assert (await held).status == 403


async def test_a_demand_for_scopes_is_put_to_the_user_once(rig, vendor):
    token = await token_of(rig)
    demand_scope(vendor, "admin")
    assert await is_asked_to_connect(rig, token)
    await connect_on_page(rig)
    assert vendor.at("/authorize")[-1].fields["scope"] == "notes admin"
    assert await account_used(rig, token) == "octocat"
    challenge = {"WWW-Authenticate": 'Bearer error="insufficient_scope", scope="admin"'}
    vendor.answer("/mcp", 403, headers=challenge)
    reply = await rig.call(token)
    assert (reply.status, reply.headers.get("WWW-Authenticate")) == (403, None)
    assert "admin" in reply.json["error"]["message"]


async def test_no_more_is_asked_for_than_the_operators_scopes(rig, vendor):
    rig.reload(servers=[{"auth": "oauth", "oauth": {"scopes": ["read"]}}])
    token = await token_of(rig)
    demand_scope(vendor, "admin")
    assert (await rig.call(token)).status == 403
    await connect_on_page(rig)
    assert {each.fields["scope"] for each in vendor.at("/authorize")} == {"read"}


async def test_any_other_403_passes_and_harms_no_connection(rig, vendor):
    tokens = await sign_in(rig)
    vendor.answer("/mcp", 403, message="Not your repository")
    reply = await rig.call(tokens["access_token"])
    assert (reply.status, reply.json) == (403, {"message": "Not your repository"})
    assert (await rig.refresh(tokens["refresh_token"])).status == 200
