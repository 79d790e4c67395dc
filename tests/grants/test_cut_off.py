"""Cutting a person off, with something of theirs under way at that very moment."""

from gateway.app.wiring.grants import GrantParts
from gateway.config.models.clients import JWT_BEARER
from gateway.demo.users import EDITOR
from tests.grants.test_personal_tokens import TOKENS, form_with
from tests.oauth.test_sign_in import reach_callback

SUBJECT = "auth0|editor"
AGENT = {"client_id": "agent", "client_secret": "secret", "grant_types": [JWT_BEARER]}


async def cut_off(rig):
    await GrantParts(rig.gateway.settings, rig.gateway.resources).administration.cut_off(SUBJECT)


def cut_off_just_after_the_next_check(rig, monkeypatch):
    store = rig.gateway.resources.store
    cut_off_at = store.cut_off_at

    async def answer_late(identity):
        answer = await cut_off_at(identity)
        monkeypatch.undo()
        await cut_off(rig)
        return answer

    monkeypatch.setattr(store, "cut_off_at", answer_late)


async def test_a_providers_code_that_was_kept_in_hand_is_void(rig):
    async with rig.browser() as browser:
        callback = await reach_callback(rig, browser)
        await cut_off(rig)
        page = await browser.open(callback)
        assert (page.status, page.location) == (403, None)
    assert await rig.sign_in()


async def test_a_code_that_was_kept_in_hand_opens_no_account_session(rig):
    async with rig.browser() as browser:
        login = await browser.open(rig.url + TOKENS)
        callback = (await browser.submit(login.form, {"login_hint": EDITOR}, follow=False)).location
        await cut_off(rig)
        assert (await browser.open(callback)).status == 403


async def test_an_account_session_ends(rig):
    async with rig.browser() as browser:
        await rig.open_account(browser, TOKENS)
        await cut_off(rig)
        assert (await browser.open(rig.url + TOKENS, follow=False)).status == 302


async def test_a_personal_token_made_in_that_moment_is_void(rig, monkeypatch):
    async with rig.browser() as browser:
        form = form_with(await rig.open_account(browser, TOKENS), "name")
        cut_off_just_after_the_next_check(rig, monkeypatch)
        assert (await browser.submit(form, {"name": "ci"})).status == 403
    assert await rig.gateway.resources.store.grants_of_user(SUBJECT) == []


async def test_a_sign_in_finished_in_that_moment_is_void(rig, monkeypatch):
    cut_off_just_after_the_next_check(rig, monkeypatch)
    assert (await rig.approve()).status == 403
    assert await rig.gateway.resources.store.grants_of_user(SUBJECT) == []


async def test_an_account_session_begun_in_that_moment_is_void(rig, monkeypatch):
    cut_off_just_after_the_next_check(rig, monkeypatch)
    async with rig.browser() as browser:
        assert str((await rig.open_account(browser)).url).startswith(rig.provider_url)


async def test_an_assertion_redeemed_in_that_moment_is_void(start_rig, monkeypatch):
    rig = await start_rig(clients={"static": [AGENT]})
    cut_off_just_after_the_next_check(rig, monkeypatch)
    claims = rig.provider.base_claims(SUBJECT, rig.url, 300) | {"client_id": "agent", "jti": "1"}
    assertion = rig.provider.sign(claims, {"typ": "oauth-id-jag+jwt"})
    reply = await rig.token_request(
        grant_type=JWT_BEARER, assertion=assertion, client_id="agent", client_secret="secret"
    )
    assert reply.json.get("error") == "invalid_grant"
