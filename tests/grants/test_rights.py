"""No token gains rights, and ending one grant ends no other."""

import asyncio

import pytest

from gateway.config.models.clients import JWT_BEARER
from gateway.demo.provider import DemoProvider
from gateway.demo.users import EDITOR, ROLES_CLAIM, VIEWER
from gateway.errors import OAuthError
from gateway.grants.formats import access_token_digest
from gateway.identity import Identity
from tests.grants.test_personal_tokens import made_by
from tests.support.base_providers import changed
from tests.support.leavers import INTERVAL, operators_token, personal_token, signed_in, status
from tests.support.processes import SECRET_KEY
from tests.support.providers import Keycloak
from tests.support.redis import RedisServer
from tests.support.rig import CLIENT_ID, eventually, rpc

AGENTS = {"agent_ids": {"argument": "agent", "tools": ["run"]}}
EDITORS = {"claims": {ROLES_CLAIM: "editors"}}
JOB = {"client_id": "job", "client_secret": "secret"}
ASKING = {
    "decision_point": {"url": "http://127.0.0.1:1/"},
    "servers": [{"rules": [{"tools": ["pay"], "ask": True}, {"tools": ["*"]}]}],
}


def run(agent):
    return rpc(params={"name": "run", "arguments": {"agent": agent}})


async def test_a_token_whose_record_redis_lost_does_not_pass_as_a_direct_one(
    start_rig, tmp_path, clock
):
    with RedisServer(tmp_path, "appendonly no") as redis:
        rig = await start_rig(store=redis.url, secret_key=SECRET_KEY, restrictions=AGENTS)
        token = await signed_in(rig, agent_ids="a1")
        assert [await status(rig, token, message=run(each)) for each in ("a1", "a3")] == [200, 403]
        others = [
            rig.direct_token(),
            rig.direct_token(sub=f"{CLIENT_ID}@clients", azp=CLIENT_ID),
            rig.direct_token(sub="auth0|editor", azp="another-application"),
        ]
        await asyncio.to_thread(redis.command, "FLUSHALL")
        clock.advance(31)
        for _ in ("with the token in the cache", "and without"):
            assert await status(rig, token, message=run("a3")) == 401
            assert [await status(rig, each, message=run("a3")) for each in others] == [200] * 3
            await rig.restart()
        await rig.close()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 200),
        ({"restrictions": AGENTS}, 401),
        ({"scopes": {"read": {}}}, 401),
        ({"services": {"mail": {"write": ["mail_*"]}}}, 401),
        ({"servers": [{}, {"path": "/other"}]}, 401),
        (ASKING, 401),
    ],
)
async def test_an_unknown_token_of_the_gateways_client_passes_only_if_grants_have_no_limits(
    start_rig, settings, expected
):
    rig = await start_rig(**settings)
    assert await status(rig, rig.direct_token(sub="auth0|editor", azp=CLIENT_ID)) == expected


async def test_a_lost_token_does_not_outlast_recheck_max_stale(start_rig):
    rig = await start_rig(provider={"recheck_max_stale": INTERVAL})
    token = await signed_in(rig)
    await rig.gateway.resources.store.engine.take(f"token:{access_token_digest(token)}")
    rig.provider.block(EDITOR)
    rig.clock.advance(2 * INTERVAL)
    assert [await status(rig, each) for each in (token, rig.direct_token())] == [401, 200]


class NamesNoClient(DemoProvider):
    def access_claims(self, sign_in, scopes, grant_type):
        return changed(super().access_claims(sign_in, scopes, grant_type), {"azp": None})


async def test_a_lost_token_gains_nothing_where_the_provider_names_no_client(start_rig):
    rig = await start_rig(provider_class=NamesNoClient, restrictions=AGENTS)
    token = await signed_in(rig, agent_ids="a1")
    assert [await status(rig, token, message=run(each)) for each in ("a1", "a3")] == [200, 403]
    await rig.gateway.resources.store.engine.take(f"token:{access_token_digest(token)}")
    await rig.restart()
    assert await status(rig, token, message=run("a3")) == 401
    assert await status(rig, rig.direct_token(azp=None)) == 200


async def test_a_token_that_only_the_server_was_given_ends_with_its_grant(start_rig, clock):
    rig = await start_rig(servers=[{"auth": "forward"}])
    tokens = await rig.sign_in()
    clock.advance(INTERVAL)
    assert await status(rig, tokens["access_token"]) == 200
    forwarded = rig.server.requests[-1].headers["Authorization"].removeprefix("Bearer ")
    assert forwarded != tokens["access_token"]
    await rig.revoke(tokens["refresh_token"])
    assert await status(rig, forwarded) == 401


@pytest.mark.parametrize("make", [signed_in, personal_token])
async def test_a_made_token_spends_its_makers_allowance(start_rig, make):
    rig = await start_rig(limits={"calls": "5/hour"})
    maker = await make(rig)
    child = (await made_by(rig, maker)).json["token"]
    grandchild = (await made_by(rig, child)).json["token"]
    statuses = [await status(rig, token) for token in (maker, child, grandchild) * 3]
    assert statuses == [200] * 5 + [429] * 4
    assert await status(rig, await make(rig, VIEWER)) == 200


@pytest.mark.parametrize("revoked", ["access_token", "refresh_token"])
@pytest.mark.parametrize("is_cached", [True, False])
async def test_a_revoked_tokens_refusal_names_its_user_and_grant(rig, clock, revoked, is_cached):
    tokens = await rig.sign_in()
    if is_cached:
        await rig.call(tokens["access_token"])
    await rig.revoke(tokens[revoked])
    clock.advance(1)
    assert await status(rig, tokens["access_token"]) == 401
    (issued,), (refused,) = await rig.audit("oauth.token.issued"), await rig.audit("mcp.refused")
    assert (refused["user"], refused["grant"]) == ("auth0|editor", issued["grant"])


async def test_a_servers_access_holds_for_every_kind_of_token_on_each_call(start_rig):
    clients = {"static": [{**JOB, "grant_types": ["client_credentials", JWT_BEARER]}]}
    rig = await start_rig(clients=clients)
    claims = rig.provider.base_claims("auth0|viewer", rig.url, 300) | {"client_id": "job"}
    assertion = rig.provider.sign(claims | {"jti": "1"}, {"typ": "oauth-id-jag+jwt"})
    machine = await rig.token_request(grant_type="client_credentials", **JOB)
    asserted = await rig.token_request(grant_type=JWT_BEARER, assertion=assertion, **JOB)
    viewers = await signed_in(rig, VIEWER)
    tokens = {
        "sign-in": viewers,
        "made": (await made_by(rig, viewers)).json["token"],
        "personal": await personal_token(rig, VIEWER),
        "operator's": await operators_token(rig, Identity("someone")),
        "machine": machine.json["access_token"],
        "assertion": asserted.json["access_token"],
        "direct": rig.direct_token(sub="auth0|viewer", azp="another-application"),
        "direct machine": rig.direct_token(),
        "editor": await signed_in(rig),
    }

    async def admitted():
        statuses = {kind: await status(rig, token) for kind, token in tokens.items()}
        assert set(statuses.values()) <= {200, 403}
        return {kind for kind, each in statuses.items() if each == 200}

    assert await admitted() == set(tokens)
    rig.reload(servers=[{"access": EDITORS}])
    assert await admitted() == {"editor"}
    assert b"Ask your administrator" in (await rig.call(viewers)).body
    rig.reload(servers=[{"access": {"clients": ["job", "machine"]}}])
    assert await admitted() == {"machine", "direct machine"}


async def test_no_personal_token_is_made_for_a_server_that_its_user_may_not_use(rig):
    viewers = await signed_in(rig, VIEWER)
    rig.reload(servers=[{"access": EDITORS}])
    assert (await made_by(rig, viewers)).status == 403
    with pytest.raises(OAuthError, match="has no access to the server at /mcp"):
        await operators_token(rig, Identity("auth0|viewer"))


class OneBrowserSession(Keycloak):
    """All sign-ins come from one browser, and a revocation ends the whole of its session."""

    def id_claims(self, sign_in, grant_type):
        return super().id_claims(sign_in, grant_type) | {"sid": "the-session"}

    async def revoke(self, request):
        for sign_in in self.sign_ins:
            sign_in.revoked = True
        return await super().revoke(request)


async def test_at_keycloak_only_the_last_grant_of_a_session_is_revoked(start_rig, clock):
    rig = await start_rig(provider_class=OneBrowserSession, provider={"preset": "keycloak"})
    first, second = await rig.sign_in(), await rig.sign_in()
    await rig.revoke(first["refresh_token"])
    await rig.gateway.resources.background.drain(30)
    second = (await rig.refresh(second["refresh_token"])).json
    assert await status(rig, second["access_token"]) == 200
    await rig.revoke(second["refresh_token"])
    await eventually(lambda: rig.provider.sign_ins[0].revoked)


async def test_at_keycloak_neither_an_app_nor_a_new_sign_in_ends_personal_tokens(start_rig, clock):
    rig = await start_rig(provider_class=OneBrowserSession, provider={"preset": "keycloak"})
    tokens = [await personal_token(rig, EDITOR) for _ in range(2)]
    await rig.revoke((await rig.sign_in())["refresh_token"])
    await rig.gateway.resources.background.drain(30)
    clock.advance(INTERVAL)
    assert [await status(rig, token) for token in tokens] == [200, 200]


async def test_session_expiry_caps_every_token_of_a_sign_in(any_rig, clock):
    rig = any_rig
    rig.provider.users[EDITOR].claims["session_expiry"] = int(clock()) + 1000
    tokens = await rig.sign_in()
    clock.advance(600)
    tokens = (await rig.refresh(tokens["refresh_token"])).json
    assert tokens["expires_in"] <= 400
    assert await status(rig, tokens["access_token"]) == 200
    clock.advance(400)
    assert await status(rig, tokens["access_token"]) == 401
    assert (await rig.refresh(tokens["refresh_token"])).json["error"] == "invalid_grant"
