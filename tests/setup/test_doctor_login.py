import asyncio

import jwt
import pytest
from aiohttp import web
from yarl import URL

from gateway.demo.hosting import loopback_socket
from gateway.demo.users import EDITOR, OUTSIDER, ROLES_CLAIM, UNVERIFIED, VIEWER
from gateway.errors import OAuthError
from gateway.setup.doctor.login import Login
from tests.support.base_providers import Auth0, changed
from tests.support.doctor import examine, healthy
from tests.support.processes import reserve_port
from tests.support.providers import FAKES

SCOPES = {
    "read": {},
    "write": {"who": {"claims": {ROLES_CLAIM: "editors"}}},
    "script": {"personal_only": True},
}


@pytest.fixture
async def rig(start_rig):
    return await healthy(start_rig, provider_class=Auth0)


async def log_in(rig, user=EDITOR, *, visit=None, patience=60, **changes):
    """Runs `doctor --login`, with the operator's part played by `visit(url, redirect_uri)`."""

    async def sign_in(url, redirect_uri):
        async with rig.http.get(URL(url).update_query(login_hint=user)) as page:
            assert "go back to the terminal" in await page.text()

    def invite(url, redirect_uri):
        rig.provider.redirect_uris.append(redirect_uri)
        browsers.create_task((visit or sign_in)(url, redirect_uri))

    with reserve_port() as reserved:
        async with asyncio.TaskGroup() as browsers:
            login = Login(reserved.getsockname()[1], invite, patience)
            findings = await examine(rig, login=login, **changes)
    for token in (*rig.provider.access_tokens, *rig.provider.refresh_tokens):
        assert token not in repr(findings)
    return findings


async def test_a_sound_sign_in_shows_claims_and_scopes_and_is_given_up(rig):
    findings = await log_in(rig, VIEWER, access={"domains": ["example.com"]}, scopes=SCOPES)
    assert findings.troubles == []
    claims = findings.one("login.id_token", "ok").details
    assert (claims["email"], claims[ROLES_CLAIM]) == (VIEWER, ["viewers"])
    assert findings.one("login.scopes", "ok").details == {
        "can_hold": ["read"],
        "personal_tokens_only": ["script"],
        "for_other_users": ["write"],
    }
    assert [sign_in.revoked for sign_in in rig.provider.sign_ins] == [True]


@pytest.mark.parametrize("name", FAKES)
async def test_no_preset_gets_a_false_alarm(start_rig, name):
    rig = await healthy(start_rig, provider_class=FAKES[name])
    provider = {"audience": None, **rig.provider.settings()}
    assert (await log_in(rig, provider=provider, access={"emails": [EDITOR]})).troubles == []


async def test_a_callback_with_another_state_is_turned_away_and_the_wait_goes_on(rig):
    async def visit(url, redirect_uri):
        for query in ("", "?state=guess&error=access_denied", "?state=%ff&code=x"):
            assert (await rig.request("GET", redirect_uri + query)).status == 400
        await rig.http.get(URL(url).update_query(login_hint=EDITOR))

    (await log_in(rig, visit=visit)).one("login.sign_in", "ok")


async def test_a_browser_that_never_comes_back(rig):
    findings = await log_in(rig, visit=lambda *_: asyncio.sleep(0), patience=0.05)
    findings.says("login.sign_in", "fault", "did not come back", "Add http://localhost:")
    findings.says("login.access", "skipped", "login.sign_in")


async def test_a_port_that_is_taken(rig):
    with loopback_socket() as taken:
        findings = await examine(rig, login=Login(taken.getsockname()[1], pytest.fail))
    findings.says("login.sign_in", "fault", "is taken", "--port")


async def test_no_browser_is_opened_for_a_sign_in_that_cannot_work(rig):
    findings = await log_in(rig, visit=pytest.fail, provider={"client_secret": "wrong"})
    findings.says("login.sign_in", "skipped", "provider.secret")


async def test_an_audience_that_the_provider_does_not_know(rig):
    findings = await log_in(rig, provider={"audience": f"{rig.mcp_url}/"})
    findings.says("login.sign_in", "fault", "Service not found", "provider.audience")


@pytest.mark.parametrize(
    ("code", "words"),
    [("invalid_scope", "provider.scopes"), ("access_denied", "Give this"), ("odd", "own log")],
)
async def test_the_providers_refusal_is_quoted(rig, code, words):
    def refuse(params):
        raise OAuthError(code, "Not today")

    rig.provider.check_authorize = refuse
    (await log_in(rig)).says("login.sign_in", "fault", f"{code}: Not today", words)


async def test_an_id_token_signed_with_the_secret(rig):
    rig.provider.sign = lambda claims: jwt.encode(claims, "s" * 32, "HS256")
    findings = await log_in(rig)
    findings.says("login.id_token", "fault", '"HS256"', "RS256")
    findings.one("login.email", "skipped")


async def test_an_opaque_token_for_want_of_an_audience(rig):
    findings = await log_in(rig, provider={"audience": None})
    findings.says("login.access_token", "warning", "for want of an audience", rig.mcp_url)
    findings = await log_in(rig, provider={"audience": None}, tokens={"mode": "gateway"})
    assert findings.troubles == []


async def test_an_encrypted_access_token(rig):
    rig.provider.sign_access_token = lambda claims: rig.provider.opaque_token()
    (await log_in(rig)).says("login.access_token", "warning", "although", "encryption")


async def test_an_access_token_for_another_audience(rig):
    rig.provider.audience_for = lambda params: "account"
    (await log_in(rig)).says("login.access_token", "fault", '"account"', "provider.audience")


async def test_offline_access_is_off(rig):
    findings = await log_in(rig, provider={"scopes": ["openid", "email"]})
    findings.says("login.refresh_token", "warning", "Add offline_access to provider.scopes")
    rig.provider.allow_offline_access = False
    (await log_in(rig)).says("login.refresh_token", "warning", "Allow Offline Access")


async def test_a_refresh_token_that_does_not_work(rig):
    def refuse(form):
        raise OAuthError("unauthorized_client", "Grant type not allowed.", status=403)

    rig.provider.refresh = refuse
    (await log_in(rig)).says("login.refresh_token", "fault", "Allow this grant type")


async def test_a_missing_email(rig):
    findings = await log_in(rig, provider={"scopes": ["openid", "offline_access"]})
    findings.says("login.email", "warning", "No address", "Add email to provider.scopes")
    del rig.provider.users[EDITOR].claims["email_verified"]
    (await log_in(rig)).says("login.email", "warning", "send the claim `email_verified`")
    del rig.provider.users[EDITOR].claims["email"]
    (await log_in(rig)).says("login.email", "warning", "send the claim `email`")


@pytest.mark.parametrize(
    ("user", "access", "words"),
    [
        (UNVERIFIED, {"domains": ["example.com"]}, "no verified address"),
        (OUTSIDER, {"domains": ["example.com"]}, f"{OUTSIDER} is in neither"),
        (VIEWER, {"claims": {ROLES_CLAIM: ["editors"]}}, 'does not hold ["editors"]'),
    ],
)
async def test_a_user_who_is_not_admitted_learns_why(rig, user, access, words):
    findings = await log_in(rig, user, access=access, scopes=SCOPES)
    findings.says("login.access", "fault", words)
    findings.one("login.email", "warning" if user == UNVERIFIED else "ok")
    findings.says("login.scopes", "skipped", "login.access")


async def test_a_saml_user_gets_the_line_that_lets_them_in(rig):
    rig.provider.add_user("ada@example.com", "samlp|acme|ada@example.com", email_verified=False)
    access = {"domains": ["example.com"]}
    findings = await log_in(rig, "ada@example.com", access=access)
    findings.says("login.email", "warning", 'trust_email: ["samlp|acme|*"]')
    trusting = {"trust_email": ["samlp|acme|*"]}
    findings = await log_in(rig, "ada@example.com", access=access, provider=trusting)
    findings.one("login.access", "ok")


async def test_a_team_is_judged_by_what_only_userinfo_says(start_rig):
    rig = await healthy(start_rig, provider_class=FAKES["keycloak"])
    id_claims = rig.provider.id_claims
    rig.provider.id_claims = lambda *sent: changed(id_claims(*sent), {"groups": None})
    settings = {
        "provider": rig.provider.settings(),
        "teams": {"editors": {"claims": {"groups": "editors"}}},
        "access": {"teams": ["editors"]},
    }
    (await log_in(rig, **settings)).one("login.access", "ok")
    (await log_in(rig, VIEWER, **settings)).says("login.access", "fault", "editors")
    # There, revoking its token would end the operator's other grants from that browser.
    assert rig.provider.calls["revocation"] == 0


async def test_too_many_groups_are_named_as_the_cause(start_rig):
    rig = await healthy(start_rig, provider_class=FAKES["entra"])
    rig.provider.most_groups = 0
    access = {"anyone": True, "except": {"claims": {"groups": "contractors"}}}
    findings = await log_in(rig, provider=rig.provider.settings(), access=access)
    findings.says("login.claims", "warning", "too many groups")
    findings.one("login.access", "fault")


async def test_a_role_is_not_asked_for_as_a_scope_at_the_refresh(start_rig):
    rig = await healthy(start_rig, provider_class=FAKES["entra"])
    rig.provider.users[EDITOR].access_claims["roles"] = ["Notes.Admin"]
    asked, refresh = [], rig.provider.refresh

    def recording(form):
        asked.append(form["scope"])
        return refresh(form)

    rig.provider.refresh = recording
    (await log_in(rig, provider=rig.provider.settings())).one("login.refresh_token", "ok")
    assert len(asked) == 1
    assert "Notes.Admin" not in asked[0]


async def test_claims_that_the_settings_read_and_that_did_not_arrive(rig):
    rig.provider.users[EDITOR].access_claims["org"] = {"id": "acme"}
    findings = await log_in(
        rig,
        access={"claims": {"org.id": "acme"}},
        scopes={"write": {"who": {"claims": {"groups": "editors"}}}},
        servers=[{"rules": [{"tools": ["*"], "who": {"claims": {"department": "legal"}}}]}],
    )
    groups, department = findings.all("login.claims")
    assert groups.summary == "`groups` did not arrive. It is read by scope write."
    assert ROLES_CLAIM in groups.remedy
    assert "provider.claims.groups" in groups.remedy
    assert "rule 1 of /mcp" in department.summary
    assert "post-login Action" in department.remedy
    findings.says("login.scopes", "warning", "0 of 1")


async def test_a_scope_that_the_provider_withholds(rig):
    rig.provider.users[EDITOR].access_claims["scope"] = "openid read"
    scopes = {"read": {"upstream": True}, "admin": {"upstream": True}}
    finding = (await log_in(rig, scopes=scopes)).says("login.scopes", "warning", "assign them")
    assert finding.details == {"can_hold": ["read"], "not_granted_by_provider": ["admin"]}
    assert "admin" in rig.provider.sign_ins[0].scopes


async def test_a_token_inside_a_claim_is_not_shown(rig):
    rig.provider.opaque_token = lambda: "an-opaque-access-token"
    rig.provider.users[EDITOR].claims |= {"copy": "an-opaque-access-token", "idp_token": "other"}
    findings = await log_in(rig, provider={"audience": None})
    claims = findings.one("login.id_token", "ok").details
    assert (claims["copy"], claims["idp_token"]) == ("[redacted]", "[redacted]")


EXCHANGE = {"audience": "https://api.example.com", "client_id": "api", "client_secret": "s"}


@pytest.mark.parametrize(
    "server", [{"auth": "forward"}, {"auth": "exchange", "exchange": EXCHANGE}]
)
async def test_a_server_gets_the_token_that_it_would_get_from_the_gateway(start_rig, server):
    rig = await start_rig()
    rig.provider.audiences.append(EXCHANGE["audience"])
    rig.provider.exchange_clients["api"] = "s"

    async def deny(request):
        return web.Response(status=401)

    rig.server.handler = deny
    await log_in(rig, OUTSIDER, servers=[server], access={"emails": [EDITOR]})
    assert not any("Authorization" in each.headers for each in rig.server.requests)
    findings = await log_in(rig, servers=[server])
    findings.says("server.reachable", "fault", "refuses this user's token", "audience")
    token = rig.server.requests[-1].headers["Authorization"].removeprefix("Bearer ")
    claims, _ = rig.provider.access_tokens[token]
    assert (claims["aud"] == EXCHANGE["audience"]) == ("exchange" in server)


async def test_an_exchange_that_the_provider_refuses(rig):
    findings = await log_in(rig, servers=[{"auth": "exchange", "exchange": EXCHANGE}])
    findings.says("server.credentials", "fault", "401")
    findings.says("server.reachable", "skipped", "server.credentials")
