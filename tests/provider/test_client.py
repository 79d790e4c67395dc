import base64
import json

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from gateway.config.models.exchange import ExchangeSettings
from gateway.errors import OperatorError, Unavailable
from gateway.provider.credentials import load_private_key
from gateway.provider.jwts import parse_jws
from gateway.provider.values import (
    AnswerLost,
    GrantRefused,
    InteractionRequired,
    Misconfigured,
    UserDenied,
)
from tests.support.base_providers import rsa_key
from tests.support.certificates import pem, self_signed


def answer(rig, endpoint, status, **body):
    rig.fake.fail(endpoint, status, text=json.dumps(body))


@pytest.mark.parametrize(
    ("status", "error", "description", "outcome"),
    [
        (403, "invalid_grant", "", GrantRefused),
        (400, "invalid_grant", "", GrantRefused),
        (403, "access_denied", "Unknown or invalid refresh token", UserDenied),
        (500, "access_denied", "An Action said no", UserDenied),
        (403, "unauthorized", "user is blocked", UserDenied),
        (401, "unauthorized", "user is blocked", UserDenied),
        (401, "unauthorized", "Bad credentials", Misconfigured),
        (400, "interaction_required", "", InteractionRequired),
        (403, "mfa_required", "", InteractionRequired),
        (500, "mfa_required", "", InteractionRequired),
        (400, "invalid_grant", "AADSTS50076: Use MFA.", InteractionRequired),
        (400, "invalid_grant", "AADSTS50057: The account is disabled.", GrantRefused),
        (401, "access_denied", "Unauthorized", Misconfigured),
        (400, "invalid_client", "", Misconfigured),
        (403, "access_denied", "Service not found: notes", Misconfigured),
        (403, "unauthorized_client", "", Misconfigured),
        (400, "invalid_scope", "", Misconfigured),
        (200, "bad_refresh_token", "", Misconfigured),
        (400, "temporarily_unavailable", "", Unavailable),
        (400, "Quoting SECRET", "", Unavailable),
        (429, "invalid_grant", "", Unavailable),
        (500, "invalid_grant", "", GrantRefused),
        (500, "server_error", "", Unavailable),
        (503, "invalid_grant", "", Unavailable),
        (504, "invalid_grant", "", AnswerLost),
    ],
)
async def test_errors_are_classified_by_body_and_never_retried(
    rig, status, error, description, outcome
):
    answer(rig, "token", status, error=error, error_description=f"{description} SECRET")
    with pytest.raises(outcome) as raised:
        await rig.refresh("SECRET")
    assert raised.type is outcome
    assert "SECRET" not in str(raised.value)
    assert rig.fake.calls["token"] == 1


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"access_token": 7},
        {"access_token": "a\r\nb"},
        {"access_token": "a", "token_type": "DPoP"},
    ],
)
async def test_a_reply_without_a_usable_bearer_token_is_an_outage(rig, body):
    answer(rig, "token", 200, **body)
    with pytest.raises(Unavailable, match="no bearer token"):
        await rig.refresh("token")


async def test_a_refresh_is_one_request_even_when_the_keys_have_lapsed(rig, clock):
    first, _ = await rig.sign_in()
    clock.advance(5000)
    rig.fake.calls.clear()
    second = await rig.provider.renew(first)
    assert rig.fake.calls == {"token": 1}
    assert second.refresh_token != first.refresh_token
    assert second.expires_at == parse_jws(second.access_token).claims["exp"]
    for secret in (second.access_token, second.refresh_token, second.id_token):
        assert secret not in repr(second)


async def test_a_dropped_connection_does_not_resend_a_refresh(rig):
    async def drop(request):
        request.transport.abort()
        raise ConnectionResetError

    await rig.provider.prepare()
    rig.fake.faults["token"] = drop
    with pytest.raises(AnswerLost):
        await rig.refresh("token")
    assert rig.fake.calls["token"] == 1


@pytest.mark.parametrize(
    ("expires_in", "lifetime"), [(90, 90), ("90", 90), (90.5, 90), (None, 3600), (-1, 3600)]
)
async def test_a_sparse_reply_is_filled_in(rig, clock, expires_in, lifetime):
    answer(rig, "token", 200, access_token="opaque", expires_in=expires_in)
    tokens = await rig.refresh("old", requested=["read"])
    assert (tokens.refresh_token, tokens.scopes) == ("old", ("read",))
    assert tokens.expires_at == clock() + lifetime


async def test_scopes_are_those_that_the_token_carries(rig):
    answer(rig, "token", 200, access_token=rig.jwt(scope="read"), scope="read write")
    assert (await rig.refresh("old", requested=["admin"])).scopes == ("read",)
    answer(rig, "token", 200, access_token="opaque", scope="")
    assert (await rig.refresh("old", requested=["admin"])).scopes == ()


@pytest.mark.parametrize(
    ("name", "chosen", "used"),
    [
        ("auth0", None, "post"),
        ("auth0", "client_secret_basic", "basic"),
        ("okta", None, "basic"),
        ("okta", "client_secret_post", "post"),
    ],
)
async def test_the_secret_travels_as_chosen(start, name, chosen, used):
    rig = await start(name, auth_method=chosen)
    await rig.tokens()
    assert rig.fake.auth_methods == [used]


async def test_basic_is_not_sent_to_a_provider_that_does_not_offer_it(start):
    rig = await start("oidc")
    only_post = {"token_endpoint_auth_methods_supported": ["client_secret_post"]}
    answer(rig, "discovery", 200, **rig.fake.discovery() | only_post)
    await rig.tokens()
    assert rig.fake.auth_methods == ["post"]


@pytest.mark.parametrize("name", ["auth0", "okta", "entra"])
@pytest.mark.parametrize("kind", ["rsa", "ec"])
async def test_private_key_jwt(start, name, kind):
    key = rsa_key("second") if kind == "rsa" else ec.generate_private_key(ec.SECP256R1())
    rig = await start(name, client_secret=None, private_key=pem(key), private_key_id="key-1")
    rig.fake.client_key = key.public_key()
    await rig.provider.renew(await rig.tokens())
    (header, first), (_, second) = rig.fake.assertions
    assert header["kid"] == "key-1"
    assert first["jti"] != second["jti"]
    assert first["exp"] - first["iat"] <= 300


def test_a_certificate_beside_the_key_gives_its_thumbprint():
    certificate = self_signed(rsa_key("second"))
    x5t = load_private_key(pem(rsa_key("second")) + certificate).headers["x5t"]
    expected = x509.load_pem_x509_certificate(certificate.encode()).fingerprint(hashes.SHA1())
    assert base64.urlsafe_b64decode(x5t + "=") == expected


def test_weak_unsupported_and_encrypted_keys_are_refused():
    for text in (
        pem(rsa.generate_private_key(65537, 1024)),
        pem(ed25519.Ed25519PrivateKey.generate()),
        pem(rsa_key("second"), serialization.BestAvailableEncryption(b"password")),
    ):
        with pytest.raises(OperatorError, match=r"provider\.private_key must be"):
            load_private_key(text)


async def test_revoking_kills_the_refresh_token(rig):
    tokens = await rig.tokens()
    await rig.provider.revoke(tokens.refresh_token)
    with pytest.raises(GrantRefused):
        await rig.provider.renew(tokens)


@pytest.mark.parametrize(
    ("name", "changes"),
    [("entra", {}), ("google", {}), ("auth0", {"revoke_refresh_tokens": False})],
)
async def test_revoking_does_nothing_if_unoffered_too_broad_or_off(start, name, changes):
    rig = await start(name, **changes)
    tokens = await rig.tokens()
    await rig.provider.revoke(tokens.refresh_token)
    assert await rig.provider.renew(tokens)


async def test_revoking_a_dead_token_is_no_fault_but_a_wrong_secret_is(rig):
    answer(rig, "revocation", 400, error="invalid_token")
    await rig.provider.revoke("dead")
    answer(rig, "revocation", 401, error="invalid_client")
    with pytest.raises(Misconfigured):
        await rig.provider.revoke("token")


async def test_on_behalf_of_uses_its_own_client(rig):
    rig.fake.audiences.append("calendar")
    rig.fake.exchange_clients["api"] = "api-secret"
    tokens = await rig.tokens()
    with pytest.raises(Misconfigured, match="allow this grant type"):
        await rig.provider.exchange(tokens.access_token, ExchangeSettings(audience="calendar"))

    client = {"client_id": "api", "client_secret": "api-secret"}
    settings = ExchangeSettings(audience="calendar", scopes=["read"], **client)
    exchanged = await rig.provider.exchange(tokens.access_token, settings)
    claims = parse_jws(exchanged.access_token).claims
    assert (claims["sub"], claims["aud"], claims["scope"]) == ("auth0|editor", "calendar", "read")
    with pytest.raises(GrantRefused):
        await rig.provider.exchange("unknown", settings)
    with pytest.raises(Misconfigured, match="check the audience"):
        await rig.provider.exchange(tokens.access_token, ExchangeSettings(audience="x", **client))
