import json
from dataclasses import replace

import pytest

from gateway.demo.users import EDITOR, ROLES_CLAIM, VIEWER
from gateway.errors import InvalidToken, OAuthError, Unavailable
from gateway.provider.jwts import parse_jws
from gateway.provider.values import GrantRefused
from tests.support.base_providers import CLIENT_ID, changed


async def test_auth0_is_sent_the_audience_and_no_resource(start):
    rig = await start(authorize_params={"organization": "a&b=c"})
    query = dict((await rig.url(scopes=["notes:read", "email"])).query)
    assert query.pop("code_challenge")
    assert query == {
        "response_type": "code",
        "client_id": CLIENT_ID,
        "redirect_uri": "https://mcp.example.com/oauth/callback",
        "scope": "openid profile email offline_access notes:read",
        "audience": "https://mcp.example.com/mcp",
        "organization": "a&b=c",
        "state": "state",
        "nonce": "nonce",
        "code_challenge_method": "S256",
    }


@pytest.mark.parametrize("name", ["auth0", "google", "oidc"])
async def test_an_online_sign_in_asks_for_no_refresh_token(start, name):
    rig = await start(name)
    assert (await rig.tokens(offline=False)).refresh_token is None
    assert "prompt" not in rig.fake.sign_ins[0].params


async def test_only_a_listed_connection_is_sent(start):
    rig = await start(connections=[{"name": "siwe", "label": "Wallet"}])
    assert (await rig.url(connection="siwe")).query["connection"] == "siwe"
    with pytest.raises(OAuthError, match="not offered"):
        await rig.url(connection="other")


@pytest.mark.parametrize(
    ("name", "iss"),
    [("auth0", "https://other.test/"), ("oidc", "https://other.test"), ("oidc", None)],
)
async def test_a_wrong_or_promised_but_missing_iss_keeps_the_code_at_home(start, name, iss):
    rig = await start(name)
    with pytest.raises(GrantRefused, match="iss"):
        await rig.redeem(await rig.callback(), iss=iss)
    assert rig.fake.calls["token"] == 0


async def test_a_malformed_code_is_not_sent(rig):
    with pytest.raises(GrantRefused, match="malformed"):
        await rig.redeem({"code": "\udcff"})


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"nonce": "other"}, "nonce"),
        ({"nonce": None}, "nonce"),
        ({"aud": "other"}, "another client"),
        ({"aud": "other", "azp": CLIENT_ID}, "another client"),
        ({"aud": [CLIENT_ID, "other"]}, "another client"),
        ({"azp": "other"}, "another client"),
        ({"iss": "https://other.test/"}, "issuer"),
        ({"exp": 1}, "expired"),
        ({"sub": None}, "not an ID token"),
        ({"events": {}}, "not an ID token"),
    ],
)
async def test_a_bad_id_token_is_refused(rig, changes, reason):
    tokens = await rig.tokens()
    id_token = rig.fake.sign(changed(parse_jws(tokens.id_token).claims, changes))
    with pytest.raises(InvalidToken, match=reason):
        await rig.provider.identify(replace(tokens, id_token=id_token), nonce="nonce")


async def test_a_sign_in_needs_an_id_token(rig):
    with pytest.raises(InvalidToken, match="no ID token"):
        await rig.provider.identify(replace(await rig.tokens(), id_token=None), nonce="nonce")


async def test_the_access_token_adds_authorization_but_not_a_profile(rig):
    rig.fake.users[EDITOR].claims["auth_time"] = 7
    rig.fake.users[EDITOR].access_claims |= {"permissions": ["a"], "email": "other@example.com"}
    _, identity = await rig.sign_in()
    assert identity.claims == {
        "sub": "auth0|editor",
        "name": "Demo editor",
        "email": EDITOR,
        "email_verified": True,
        "sid": rig.fake.sign_ins[0].sid,
        "auth_time": 7,
        ROLES_CLAIM: ["editors"],
        "permissions": ["a"],
        "_from_access_token": ["permissions"],
    }
    assert rig.fake.calls["userinfo"] == 0


async def test_an_access_token_that_does_not_verify_adds_nothing(rig):
    rig.fake.users[EDITOR].access_claims |= {"permissions": ["a"], "aud": "other"}
    _, identity = await rig.sign_in()
    assert "permissions" not in identity.claims


@pytest.mark.parametrize("value", ["false", 1, None, "yes"])
async def test_only_true_verifies_an_address(rig, value):
    rig.fake.users[EDITOR].claims["email_verified"] = value
    assert not (await rig.sign_in())[1].email_verified


async def test_userinfo_must_describe_the_same_user(start):
    rig = await start("oidc")
    rig.fake.fail("userinfo", 200, text=json.dumps({"sub": "other", "email": VIEWER}))
    with pytest.raises(InvalidToken, match="another user"):
        await rig.sign_in()


async def test_the_id_token_cannot_verify_an_address_that_userinfo_gave(rig):
    del rig.fake.users[EDITOR].claims["email"]
    rig.fake.fail("userinfo", 200, text=json.dumps({"sub": "auth0|editor", "email": VIEWER}))
    _, identity = await rig.sign_in()
    assert (identity.email, identity.email_verified) == (VIEWER, False)


async def test_a_refusal_by_userinfo_leaves_no_email_but_an_outage_stops_the_sign_in(start):
    rig = await start("oidc")
    rig.fake.fail("userinfo", 401)
    assert (await rig.sign_in())[1].email is None
    rig.fake.fail("userinfo", 503)
    with pytest.raises(Unavailable):
        await rig.sign_in()


async def test_claims_that_vanish_at_a_refresh_do_not_linger(rig):
    user = rig.fake.users[EDITOR]
    user.claims["auth_time"] = 7
    user.access_claims["permissions"] = ["a"]
    tokens, before = await rig.sign_in()
    del user.claims[ROLES_CLAIM], user.claims["auth_time"], user.access_claims["permissions"]
    after = await rig.provider.reidentify(await rig.provider.renew(tokens), before)
    assert before.claims.keys() - after.claims.keys() == {
        ROLES_CLAIM,
        "permissions",
        "_from_access_token",
    }


async def test_without_a_new_id_token_only_the_access_tokens_claims_change(rig):
    rig.fake.users[EDITOR].access_claims = {"permissions": ["a"], "org_id": "org_1"}
    tokens, before = await rig.sign_in()
    rig.fake.users[EDITOR].access_claims = {"org_id": "org_2"}
    tokens = replace(await rig.provider.renew(tokens), id_token=None)
    after = await rig.provider.reidentify(tokens, before)
    assert (after.email, after.email_verified) == (EDITOR, True)
    assert (after.claims[ROLES_CLAIM], after.claims["org_id"]) == (["editors"], "org_2")
    assert "permissions" not in after.claims


async def test_a_user_with_no_email_costs_no_userinfo_call_at_a_refresh(rig):
    del rig.fake.users[EDITOR].claims["email"]
    tokens, before = await rig.sign_in()
    await rig.provider.reidentify(await rig.provider.renew(tokens), before)
    assert rig.fake.calls["userinfo"] == 1


async def test_a_refresh_cannot_change_the_user(rig):
    _, editor = await rig.sign_in()
    with pytest.raises(InvalidToken, match="another user"):
        await rig.provider.reidentify(await rig.tokens(VIEWER), editor)
