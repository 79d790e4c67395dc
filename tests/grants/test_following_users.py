"""Personal tokens and account sessions follow their user at the provider."""

import asyncio
import json
import sys
from asyncio.subprocess import PIPE

import pytest

from gateway.app.wiring.grants import GrantParts
from gateway.demo.users import ADMIN, EDITOR, ROLES_CLAIM, VIEWER
from gateway.identity import Identity
from tests.grants.test_personal_tokens import made_by
from tests.grants.test_rechecks import EDITORS, answering
from tests.support.leavers import (
    INTERVAL,
    TOKENS,
    operators_token,
    personal_token,
    refreshes,
    second_replica,
    signed_in,
    status,
    token_from,
)
from tests.support.rig import eventually

SUBJECT = "auth0|editor"
DAY = 86_400
BY_SUBJECT = Identity(SUBJECT, EDITOR, email_verified=True)
BY_ADDRESS = Identity("Editor@example.com", EDITOR, email_verified=True)


def parts(rig):
    return GrantParts(rig.gateway.settings, rig.gateway.resources)


async def after_a_block(rig, token):
    rig.provider.block(EDITOR)
    rig.clock.advance(INTERVAL)
    return await status(rig, token)


async def is_signed_in(rig, browser):
    return (await browser.open(rig.url + TOKENS, follow=False)).status == 200


@pytest.mark.parametrize("sign_in", [signed_in, personal_token], ids=["app", "account"])
async def test_a_token_is_suspended_and_the_next_sign_in_revives_it(rig, clock, sign_in):
    token, viewers = await personal_token(rig), await personal_token(rig, VIEWER)
    made = (await made_by(rig, token)).json["token"]
    async with second_replica(rig) as other:
        assert await after_a_block(rig, token) == 401
        for refused in (await other.call(token), await other.call(made)):
            assert refused.status == 401
            assert "suspended" in refused.json["error_description"]
            assert rig.url + TOKENS in refused.json["error_description"]
        assert await status(other, viewers) == 200
        rig.provider.block(EDITOR, blocked=False)
        clock.advance(INTERVAL)
        assert await status(rig, token) == 401
        await sign_in(rig)
        assert (await status(other, token), await status(other, made)) == (200, 200)
    for event in ("account.token.suspended", "account.token.revived"):
        assert [line["email"] for line in await rig.audit(event)] == [EDITOR]


async def test_all_of_a_users_tokens_share_one_recheck(rig, clock):
    tokens = [await personal_token(rig) for _ in range(3)]
    clock.advance(INTERVAL)
    assert [await status(rig, token) for token in tokens] == [200] * 3
    assert refreshes(rig) == 1
    await eventually(
        lambda: [each.revoked for each in rig.provider.sign_ins] == [True, True, False]
    )


async def test_a_token_follows_its_users_groups_both_ways(start_rig, clock):
    rig = await start_rig(servers=[{"rules": [{"tools": ["*"], "who": EDITORS}]}])
    token = await personal_token(rig)
    made = (await made_by(rig, token)).json["token"]
    for roles, expected in (([], 403), (["editors"], 200)):
        rig.provider.users[EDITOR].claims[ROLES_CLAIM] = roles
        clock.advance(INTERVAL)
        assert (await status(rig, made), await status(rig, token)) == (expected, expected)


async def test_an_outage_suspends_no_token(rig, clock):
    token = await personal_token(rig)
    rig.provider_fault = answering(503)
    clock.advance(DAY)
    assert await status(rig, token) == 200


async def test_a_demand_for_mfa_at_a_refresh_sends_only_that_client_to_the_browser(rig):
    app = await rig.sign_in()
    made = (await made_by(rig, app["access_token"])).json["token"]
    async with rig.browser() as browser:
        await rig.open_account(browser)
        rig.provider_fault = answering(403, error="mfa_required")
        refused = await rig.refresh(app["refresh_token"])
        assert (refused.status, refused.json["error"]) == (400, "invalid_grant")
        assert [await status(rig, each) for each in (app["access_token"], made)] == [200, 200]
        assert (await is_signed_in(rig, browser), refreshes(rig)) == (True, 1)
    rig.provider_fault = None
    assert (await rig.refresh(app["refresh_token"])).status == 200


async def test_a_session_that_is_held_up_for_mfa_gives_way_to_the_next_sign_in(start_rig, clock):
    rig = await start_rig(provider={"recheck_max_stale": INTERVAL})
    token = await personal_token(rig)
    held_up = rig.provider.sign_ins[0].refresh_token

    async def demand_mfa(request, handler):
        if (await request.post()).get("refresh_token") == held_up:
            return await answering(403, error="mfa_required")(request, handler)
        return await handler(request)

    rig.provider_fault = demand_mfa
    clock.advance(INTERVAL)
    assert await status(rig, token) == 503
    await rig.sign_in()
    assert await status(rig, token) == 200
    assert await after_a_block(rig, token) == 401


async def test_a_grant_that_is_held_up_for_mfa_does_not_outweigh_a_refusal(rig, clock):
    token = await personal_token(rig)
    clock.advance(1)
    app = await rig.sign_in()
    made = (await made_by(rig, app["access_token"])).json["token"]
    held_up = rig.provider.sign_ins[-1].refresh_token

    async def demand_mfa(request, handler):
        if (await request.post()).get("refresh_token") == held_up:
            return await answering(400, error="interaction_required")(request, handler)
        return await handler(request)

    rig.provider_fault = demand_mfa
    assert (await rig.refresh(app["refresh_token"])).status == 400
    assert (await after_a_block(rig, token), await status(rig, made)) == (401, 401)


async def test_a_personal_tokens_stream_ends(rig, clock):
    async with rig.stream(await personal_token(rig)) as stream:
        rig.provider.block(EDITOR)
        clock.advance(INTERVAL)
        assert await stream.read() == b": open\n\n"


async def test_a_token_made_with_a_sign_ins_token_ends_with_that_grant(rig):
    made = (await made_by(rig, await signed_in(rig))).json["token"]
    assert await after_a_block(rig, made) == 401


@pytest.mark.parametrize("identity", [BY_SUBJECT, BY_ADDRESS], ids=["subject", "address"])
@pytest.mark.parametrize("use", ["token first", "app first", "app revoked"])
async def test_an_operators_token_follows_from_the_next_sign_in(rig, clock, identity, use):
    rig.provider.users[EDITOR].claims["email"] = "Editor@Example.com"
    token = await operators_token(rig, identity)
    assert await after_a_block(rig, token) == 200
    rig.provider.block(EDITOR, blocked=False)
    app = await rig.sign_in()
    clock.advance(INTERVAL)
    assert await status(rig, token) == 200
    if use == "app first":
        assert await after_a_block(rig, app["access_token"]) == 401
    elif use == "app revoked":
        await rig.revoke(app["refresh_token"])
        clock.advance(INTERVAL)
        assert await status(rig, token) == 200
    assert await after_a_block(rig, token) == 401
    rig.provider.block(EDITOR, blocked=False)
    await rig.sign_in()
    assert await status(rig, token) == 200


async def test_an_earlier_sign_in_does_not_bind_an_operators_token(rig):
    await rig.sign_in()
    assert await after_a_block(rig, await operators_token(rig, BY_SUBJECT)) == 200


async def test_a_token_for_an_address_does_not_follow_whoever_claims_it(rig):
    token = await operators_token(rig, BY_ADDRESS)
    rig.provider.users[VIEWER].claims |= {"email": EDITOR, "email_verified": False}
    await rig.sign_in(VIEWER)
    assert await status(rig, token) == 200
    assert "X-Auth-Name" not in rig.server.requests[-1].headers


async def test_a_leavers_token_does_not_pass_to_the_next_owner_of_their_address(rig):
    token = await operators_token(rig, BY_ADDRESS)
    await rig.sign_in()
    assert await after_a_block(rig, token) == 401
    rig.provider.users[VIEWER].claims["email"] = EDITOR
    await rig.sign_in(VIEWER)
    assert await status(rig, token) == 401


async def test_nor_does_one_that_was_never_used(rig, clock):
    await rig.sign_in()
    clock.advance(1)
    token = await operators_token(rig, BY_ADDRESS)
    clock.advance(1)
    await rig.sign_in()
    rig.provider.block(EDITOR)
    rig.provider.users[VIEWER].claims["email"] = EDITOR
    await rig.sign_in(VIEWER)
    assert await after_a_block(rig, token) == 401


async def test_a_token_that_waits_for_an_apps_recheck_is_refused_with_the_app(rig, clock):
    token, app = await operators_token(rig, BY_SUBJECT), await signed_in(rig)
    release = asyncio.Event()

    async def refuse_late(request, handler):
        await release.wait()
        return await handler(request)

    rig.provider.block(EDITOR)
    rig.provider_fault = refuse_late
    clock.advance(INTERVAL)
    first = asyncio.create_task(status(rig, app))
    await eventually(lambda: refreshes(rig) == 1)
    second = asyncio.create_task(status(rig, token))
    await asyncio.sleep(0.3)
    release.set()
    assert (await first, await second) == (401, 401)


async def test_an_app_and_the_token_that_shares_its_session_never_spend_one_token_twice(rig, clock):
    token, app = await operators_token(rig, BY_SUBJECT), await rig.sign_in()
    for _ in range(2):
        clock.advance(INTERVAL)
        assert (await status(rig, token), await status(rig, app["access_token"])) == (200, 200)
        app = (await rig.refresh(app["refresh_token"])).json
    assert refreshes(rig) == 4


async def test_a_session_that_ran_out_gives_way_to_a_later_sign_in(rig, clock):
    token = await personal_token(rig)
    clock.advance(20 * DAY)
    await rig.sign_in()
    clock.advance(11 * DAY)
    assert await status(rig, token) == 200
    assert await after_a_block(rig, token) == 401


async def test_a_code_from_before_the_block_revives_nothing(rig, clock):
    token = await personal_token(rig)
    clock.advance(INTERVAL - 10)
    code = await rig.code()
    rig.provider.block(EDITOR)
    (grant,) = [g for g in await rig.gateway.resources.store.grants_of_user(SUBJECT) if g.code]
    clock.advance(10)
    assert await status(rig, token) == 401
    assert (await rig.redeem(code)).status == 200
    assert await status(rig, token) == 401
    assert await rig.gateway.resources.store.find_grant(grant.id) is None


@pytest.mark.parametrize("maker", ["user", "operator"])
async def test_a_store_that_forgot_the_session_frees_no_token(rig, clock, maker):
    token = await (personal_token(rig) if maker == "user" else operators_token(rig, BY_SUBJECT))
    await rig.sign_in()
    await rig.gateway.resources.store.end_user_session(SUBJECT)
    assert await status(rig, token) == 401
    await rig.sign_in()
    assert await status(rig, token) == 200


async def test_follow_user_false_turns_it_off(rig):
    token = await personal_token(rig)
    assert await after_a_block(rig, token) == 401
    rig.reload(personal_tokens={"follow_user": False})
    assert await after_a_block(rig, token) == 200


async def test_an_account_session_lasts_through_rechecks_and_ends_at_a_refusal(rig, clock):
    async with rig.browser() as browser:
        await rig.open_account(browser)
        clock.advance(INTERVAL)
        assert (await is_signed_in(rig, browser), refreshes(rig)) == (True, 1)
        rig.provider.block(EDITOR)
        clock.advance(INTERVAL)
        assert not await is_signed_in(rig, browser)


async def test_an_account_session_ends_when_access_drops_its_users_group(start_rig, clock):
    rig = await start_rig(access=EDITORS)
    async with rig.browser() as browser:
        await rig.open_account(browser)
        rig.provider.users[EDITOR].claims[ROLES_CLAIM] = []
        clock.advance(INTERVAL)
        assert not await is_signed_in(rig, browser)


@pytest.mark.parametrize("first_to_learn", ["app", "page"])
async def test_an_account_session_with_no_tokens_of_its_own_ends_too(rig, clock, first_to_learn):
    """A sign-in that pauses for a connection opens one."""
    accounts = parts(rig).accounts
    secret, token = await accounts.begin(BY_SUBJECT, clock()), await signed_in(rig)
    rig.provider.block(EDITOR)
    clock.advance(INTERVAL)
    if first_to_learn == "app":
        assert await status(rig, token) == 401
    assert await accounts.find(secret) is None


async def test_the_page_makes_no_token_that_would_follow_no_one(rig):
    rig.reload(provider={"recheck": "off"})
    async with rig.browser() as browser:
        page = await rig.open_account(browser, TOKENS)
        rig.reload(provider={"recheck": INTERVAL})
        form = next(form for form in page.forms if "name" in dict(form.fields))
        assert "mcpsso_pat_" not in (await browser.submit(form, {"name": "ci"})).text
        token = await token_from(browser, await rig.open_account(browser, TOKENS))
    assert await after_a_block(rig, token) == 401


async def test_a_cut_off_revokes_the_users_session_at_the_provider(rig):
    await personal_token(rig)
    await parts(rig).administration.cut_off(EDITOR)
    await eventually(lambda: rig.provider.sign_ins[0].revoked, 10)


async def test_a_cut_off_by_subject_ends_the_token_that_was_made_for_their_address(rig, clock):
    token = await operators_token(rig, BY_ADDRESS)
    await rig.sign_in()
    assert await status(rig, token) == 200
    await parts(rig).administration.cut_off(SUBJECT)
    clock.advance(1)
    at_once = await status(rig, token)
    await rig.sign_in()
    clock.advance(INTERVAL)
    assert (at_once, await status(rig, token)) == (401, 401)


async def test_a_cut_off_by_subject_spares_the_next_owner_of_their_address(rig, clock):
    await rig.sign_in()
    clock.advance(1)
    token = await operators_token(rig, BY_ADDRESS)
    rig.provider.users[VIEWER].claims["email"] = EDITOR
    await rig.sign_in(VIEWER)
    assert await status(rig, token) == 200
    await parts(rig).administration.cut_off(SUBJECT)
    clock.advance(INTERVAL)
    assert await status(rig, token) == 200


async def test_grants_list_says_what_is_suspended_and_what_is_not_rechecked(rig):
    async def listed(*options):
        command = [sys.executable, "-m", "gateway", "grants", "list", "--config", file, *options]
        process = await asyncio.create_subprocess_exec(*command, stdout=PIPE)
        return (await process.communicate())[0].decode()

    file = rig.directory / "gateway.yaml"
    file.write_text(json.dumps(rig.config | {"servers": [{"url": rig.server_url}]}))
    assert await after_a_block(rig, await personal_token(rig)) == 401
    await signed_in(rig, VIEWER)
    await operators_token(rig, Identity("job"))
    rig.provider.allow_offline_access = False
    await signed_in(rig, ADMIN)
    rows = {row["user"]: row for row in json.loads(await listed("--json"))}
    assert [user for user, row in rows.items() if row["suspended"]] == [SUBJECT]
    assert {
        user: row["unchecked_until"] for user, row in rows.items() if row["unchecked_until"]
    } == {user: rows[user]["expires_at"] for user in ("job", "auth0|admin")}
    assert f"not rechecked: lasts until {rows['job']['expires_at']}" in await listed()
