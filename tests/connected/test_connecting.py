"""How a user comes by a connection, whom it serves, and how it ends."""

import asyncio
import json
import sys

import pytest
from yarl import URL

from gateway.app.wiring.grants import GrantParts
from gateway.demo.hosting import hosted, loopback_socket
from gateway.demo.users import EDITOR, VIEWER
from gateway.errors import OperatorError, Unavailable
from gateway.keys.digests import digest
from tests.connected.vendor import (
    PAGE,
    Vendor,
    account_used,
    browser_of,
    connect_on_page,
    disconnect,
    is_asked_to_connect,
    personal_token,
    replica_of,
    sign_in,
    to_vendor,
    token_of,
    tokens_from,
)
from tests.support.leavers import operators_token
from tests.support.rig import REDIRECT_URI, eventually, rpc


async def callback_url(browser, page):
    """Approve at the vendor, and stop before the way back to the gateway."""
    return (await browser.submit(page.form, follow=False)).location


@pytest.mark.parametrize("mode", ["upstream", "gateway"])
async def test_a_user_connects_between_the_provider_and_the_code(start_rig, vendor, clock, mode):
    servers, tokens = [{"auth": "oauth"}], {"mode": mode}
    rig = await start_rig(server_app=vendor.app(), servers=servers, tokens=tokens)
    issued = await sign_in(rig, account="ada")
    assert await account_used(rig, issued["access_token"]) == "ada"
    asked, redeemed = vendor.at("/authorize")[0].fields, vendor.at("/token")[0].fields
    assert asked["code_challenge"] == digest(redeemed["code_verifier"])
    assert asked["redirect_uri"] == f"{rig.url}/oauth/connect/mcp"
    assert asked["scope"] == "notes"
    clock.advance(601)
    renewed = (await rig.refresh(issued["refresh_token"])).json
    assert await account_used(rig, renewed["access_token"]) == "ada"
    resources = {fields["resource"] for fields in (asked, redeemed, *vendor.refreshes)}
    assert resources == {rig.server_url} and len(vendor.refreshes) == 1


async def test_one_connection_serves_all_of_a_users_clients_and_tokens(rig, vendor):
    first = await token_of(rig, account="ada")
    await rig.restart()
    other = await rig.request("POST", "/oauth/register", json={"redirect_uris": [REDIRECT_URI]})
    second = (await rig.sign_in(client_id=other.json["client_id"]))["access_token"]
    for token in (first, second, await personal_token(rig, first)):
        assert await account_used(rig, token) == "ada"
    assert len(vendor.at("/token")) == 1


async def test_no_user_is_served_by_anothers_connection(rig, vendor):
    ada, bob = await token_of(rig, account="ada"), await token_of(rig, VIEWER, account="bob")
    calls = [account_used(rig, token) for token in (ada, bob) * 3]
    assert await asyncio.gather(*calls) == ["ada", "bob"] * 3
    await disconnect(rig, VIEWER)
    vendor.seen.clear()
    assert await is_asked_to_connect(rig, bob)
    assert (await rig.call(rig.direct_token())).status == 403
    assert vendor.seen == []
    assert await account_used(rig, ada) == "ada"


async def test_a_new_client_needs_consent_though_the_account_is_connected(rig):
    async with browser_of(rig) as browser:
        await tokens_from(rig, await browser.submit((await to_vendor(rig, browser)).form))
        other = await rig.request("POST", "/oauth/register", json={"redirect_uris": [REDIRECT_URI]})
        page = await browser.open(rig.authorize_url(client_id=other.json["client_id"]))
        assert (page.status, page.form.action.path) == (200, "/oauth/consent")
        declined = await browser.submit(page.form, {"decision": "deny"})
    assert "code" not in declined.location.query


async def test_each_server_has_its_own_registration_callback_and_connection(rig, vendor, clock):
    other = Vendor(clock)
    async with hosted(other.app(), loopback_socket()) as url:
        wiki = {"path": "/wiki", "url": f"{url}/mcp", "auth": "oauth"}
        await rig.restart(servers=[{"auth": "oauth"}, wiki])
        ada = await token_of(rig, resource=rig.mcp_url, account="ada")
        at_wiki = await token_of(rig, resource=f"{rig.url}/wiki", origins=[url], account="a.l")
        await token_of(rig, VIEWER, resource=rig.mcp_url)
        assert await account_used(rig, ada) == "ada"
        assert await account_used(rig, at_wiki, path="/wiki") == "a.l"
    registered = [each["redirect_uris"] for v in (vendor, other) for each in v.clients.values()]
    assert registered == [[f"{rig.url}/oauth/connect/mcp"], [f"{rig.url}/oauth/connect/wiki"]]


async def test_a_changed_url_gets_neither_the_connection_nor_the_registration(rig, clock):
    token, other = await token_of(rig), Vendor(clock)
    await account_used(rig, token)
    async with hosted(other.app(), loopback_socket()) as url:
        rig.reload(servers=[{"auth": "oauth", "url": f"{url}/mcp"}])
        assert await is_asked_to_connect(rig, token)
        assert other.seen == []
        await sign_in(rig, origins=[url], account="moved")
        assert await account_used(rig, token) == "moved"
    assert other.at("/revoke") == []


async def test_a_connection_is_finished_only_in_the_browser_that_began_it(rig, vendor):
    async with browser_of(rig) as first, browser_of(rig) as second:
        back = await callback_url(first, await to_vendor(rig, first))
        await rig.open_account(second, PAGE)
        assert (await second.open(back)).status == 403
        assert vendor.at("/token") == []
        await tokens_from(rig, await first.open(back))
        assert (await first.open(back)).status == 400
    assert len(vendor.at("/token")) == 1


async def test_a_connection_is_finished_only_by_the_user_who_began_it(rig, vendor):
    async with browser_of(rig) as browser:
        back = await callback_url(browser, await to_vendor(rig, browser))
        await rig.open_account(browser, f"{PAGE}?another_account", VIEWER)
        assert (await browser.open(back)).status == 403
    assert vendor.at("/token") == []


async def test_a_waiting_sign_in_is_of_no_use_in_another_browser(start_rig):
    rig = await start_rig(servers=[{"auth": "key"}])
    async with browser_of(rig) as first, browser_of(rig) as second:
        waiting = await to_vendor(rig, first)
        await connect_on_page(rig, key="k")
        assert (await rig.open_account(second, waiting.url.path_qs)).status == 403
        await tokens_from(rig, await first.open(waiting.url))


@pytest.mark.parametrize("iss", [None, "https://other.example"])
async def test_a_code_with_the_wrong_iss_is_not_redeemed(rig, vendor, iss):
    async with browser_of(rig) as browser:
        back = await callback_url(browser, await to_vendor(rig, browser))
        back = back.update_query(iss=iss) if iss else back.without_query_params("iss")
        assert (await browser.open(back)).status == 502
    assert vendor.at("/token") == []


async def test_a_user_who_refuses_can_try_again_or_tell_the_client(rig):
    async with browser_of(rig) as browser:
        page = await to_vendor(rig, browser)
        refused = await browser.submit(page.form, {"decision": "deny"})
        assert "not approved" in refused.text
        assert (await browser.submit(refused.form)).url.path == "/authorize"
        back = (await browser.submit(refused.form, {"action": "cancel"})).location
    assert (back.query["error"], back.query["state"]) == ("access_denied", "the-state")


async def test_a_sign_in_waits_for_a_slow_user(rig, clock):
    async with browser_of(rig) as browser:
        page = await to_vendor(rig, browser)
        clock.advance(1500)
        tokens = await tokens_from(rig, await browser.submit(page.form))
    assert await account_used(rig, tokens["access_token"]) == "octocat"


async def test_the_page_shows_connects_and_disconnects(rig, vendor):
    async with browser_of(rig) as browser:
        page = await rig.open_account(browser, PAGE)
        assert "Not connected" in page.text
        form = next(form for form in page.forms if "server" in dict(form.fields))
        assert (await browser.submit(form, {"csrf": "stale"})).status == 403
        done = await browser.submit((await browser.submit(form)).form)
        assert "is connected" in done.text
        assert ">Connected<" in (await browser.open(rig.url + PAGE)).text
    token = (await rig.sign_in())["access_token"]
    await account_used(rig, token)
    assert "Not connected" in (await disconnect(rig)).text
    assert vendor.secrets == []
    assert await is_asked_to_connect(rig, token)
    assert (await rig.audit("connection.ended"))[0]["email"] == EDITOR


async def test_a_server_that_is_closed_to_a_user_cannot_be_connected(rig):
    rig.reload(servers=[{"auth": "oauth", "name": "Payroll", "access": {"emails": [EDITOR]}}])
    async with browser_of(rig) as browser:
        assert "Payroll" not in (await rig.open_account(browser, PAGE, VIEWER)).text
        assert (await browser.open(f"{rig.url}{PAGE}?server=/mcp")).status == 404


async def test_a_user_who_has_lost_a_server_can_still_disconnect_it(rig, vendor):
    await token_of(rig, VIEWER)
    rig.reload(servers=[{"auth": "oauth", "access": {"emails": [EDITOR]}}])
    assert "Not in use" not in (await disconnect(rig, VIEWER)).text
    assert vendor.secrets == []


async def test_a_disconnect_holds_on_every_replica_though_revocation_fails(rig, vendor, clock):
    token = await token_of(rig)
    vendor.answer("/revoke", 503)
    async with replica_of(rig) as replica:
        await account_used(replica, token)
        await disconnect(rig)
        clock.advance(1)
        assert await is_asked_to_connect(replica, token)


async def test_a_cut_off_on_the_command_line_deletes_and_revokes(rig, vendor, clock):
    ada, bob = await token_of(rig, account="ada"), await token_of(rig, VIEWER, account="bob")
    await account_used(rig, ada)
    file = rig.directory / "gateway.yaml"
    file.write_text(
        json.dumps({**rig.config, "servers": [{"auth": "oauth", "url": rig.server_url}]})
    )
    command = ["-m", "gateway", "grants", "revoke", "--user", EDITOR, "--config", file]
    assert await (await asyncio.create_subprocess_exec(sys.executable, *command)).wait() == 0
    assert [each.account for each in vendor.refresh_tokens.values()] == ["bob"]
    clock.advance(1)
    assert (await rig.call(ada)).status == 401
    assert await account_used(rig, bob) == "bob"
    assert await account_used(rig, await token_of(rig, account="anew")) == "anew"


async def test_a_cut_off_on_the_admins_page_deletes_and_revokes(rig, vendor, monkeypatch):
    await rig.restart(admins={"emails": [VIEWER]})
    await token_of(rig)
    async with browser_of(rig) as browser:
        page = await rig.open_account(browser, "/admin/cut-off?subject=auth0|editor", VIEWER)
        monkeypatch.setattr(rig.gateway.resources.store.engine, "scan", None)
        await browser.submit(next(f for f in page.forms if "cut-off" in f.action.path))
    assert vendor.secrets == []


async def test_a_cut_off_by_address_reaches_a_user_with_no_app_and_a_removed_server(rig, vendor):
    await connect_on_page(rig)
    await connect_on_page(rig, VIEWER)
    rig.reload(servers=[{"path": "/another"}])
    parts = GrantParts(rig.gateway.settings, rig.gateway.resources)
    await parts.connections.forget([EDITOR.upper()])
    assert await parts.connections.records.get("auth0|editor", "/mcp") is None
    assert await parts.connections.records.get("auth0|viewer", "/mcp")


async def token_for_address(rig):
    administration = GrantParts(rig.gateway.settings, rig.gateway.resources).administration
    return await operators_token(rig, await administration.identity_for(EDITOR, None, {}))


async def test_a_token_made_before_its_user_signed_in_must_be_made_again(rig):
    early = await token_for_address(rig)
    await connect_on_page(rig, account="ada")
    result = (await rig.call(early)).json["result"]
    assert result["isError"] and "new token" in result["content"][0]["text"]
    assert await account_used(rig, await token_for_address(rig)) == "ada"


async def test_an_address_that_may_have_passed_on_unlocks_no_account(rig, clock):
    await connect_on_page(rig)
    clock.advance(86_401)
    assert await is_asked_to_connect(rig, await token_for_address(rig))


async def test_a_token_for_an_address_needs_it_verified_and_of_one_person(rig):
    rig.provider.users[VIEWER].claims |= {"email": EDITOR, "email_verified": False}
    await connect_on_page(rig, VIEWER)
    assert await is_asked_to_connect(rig, await token_for_address(rig))
    rig.provider.users[VIEWER].claims["email_verified"] = True
    await connect_on_page(rig, VIEWER)
    await connect_on_page(rig)
    with pytest.raises(OperatorError, match="several users"):
        await token_for_address(rig)


async def test_nothing_is_connected_while_a_required_audit_fails(rig, vendor, monkeypatch):
    def failing():
        raise Unavailable("audit log", "it is full")

    async with browser_of(rig) as browser:
        page = await rig.open_account(browser, f"{PAGE}?server=/mcp")
        at_vendor = await browser.submit(page.form)
        monkeypatch.setattr(rig.gateway.resources.audit, "require_working", failing)
        assert (await browser.submit(at_vendor.form)).status == 503
        rig.reload(servers=[{"auth": "key"}])
        assert (await browser.submit(page.form, {"key": "a-key"})).status == 503
    assert vendor.secrets == []


async def test_a_leavers_connection_is_not_used(rig, vendor, clock):
    await rig.restart(provider={"recheck": 1}, personal_tokens={"follow_user": True})
    token = await token_of(rig)
    tokens = token, await personal_token(rig, token)
    rig.provider.users[EDITOR].disabled = True

    async def all_are_refused():
        clock.advance(2)
        return {(await rig.call(each)).status for each in tokens} == {401}

    await eventually(all_are_refused)


async def test_no_credential_is_in_the_store_a_log_a_page_or_a_reply(rig, vendor, capfd, clock):
    issued = await sign_in(rig)
    secrets = vendor.secrets
    clock.advance(601)
    reply = await rig.call((await rig.refresh(issued["refresh_token"])).json["access_token"])
    secrets += vendor.secrets
    async with browser_of(rig) as browser:
        page = await rig.open_account(browser, PAGE)
    await rig.audit("mcp.call")
    files = b"".join(file.read_bytes() for file in rig.directory.iterdir() if file.is_file())
    everything = f"{issued}{reply}{page.text}{capfd.readouterr()}{files}"
    assert len(set(secrets)) == 4
    assert [secret for secret in secrets if secret in everything] == []


async def test_the_server_hears_of_the_user_only_if_the_operator_asks(rig, vendor):
    token = await token_of(rig)
    await rig.call(token, headers={"X-Auth-Email": "made@up.example"})
    assert [name for name in vendor.seen[-1].headers if name.lower().startswith("x-auth")] == []
    rig.reload(servers=[{"auth": "oauth", "identity_headers": True}])
    await rig.call(token)
    assert vendor.seen[-1].headers["X-Auth-Email"] == EDITOR


async def test_rules_limits_and_audit_apply(rig):
    server = {"auth": "oauth", "rules": [{"tools": ["whoami"]}]}
    await rig.restart(servers=[server], limits={"calls": "3/hour"})
    token = await token_of(rig)
    listed = (await rig.call(token, rpc("tools/list"))).json["result"]["tools"]
    assert [tool["name"] for tool in listed] == ["whoami"]
    calls = rpc(params={"name": "add_note"}), rpc(), rpc()
    assert [(await rig.call(token, each)).status for each in calls] == [403, 200, 429]
    lines = await rig.audit("mcp.call", 3)
    assert [line["decision"] for line in lines[:3]] == ["allow", "deny", "allow"]
    assert URL((await rig.audit("connection.made"))[0]["server"]).path == "/mcp"
