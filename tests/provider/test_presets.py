import pytest

from gateway.config.models.provider import ProviderSettings
from gateway.config.models.settings import Settings
from gateway.demo.users import EDITOR, UNVERIFIED
from gateway.errors import InvalidToken, OperatorError
from gateway.provider.checks import check_provider
from gateway.provider.presets import preset_for
from gateway.provider.values import GrantRefused, Misconfigured
from tests.support.base_providers import CLIENT_ID
from tests.support.providers import ENTRA_API, FAKES, TENANT

ENTRA = "https://login.microsoftonline.com"
GOOGLE = "https://accounts.google.com"
CLIENT = {"client_id": "id", "client_secret": "secret"}
every_provider = pytest.mark.parametrize("name", FAKES)


@every_provider
async def test_sign_in_call_and_refresh(start, clock, name):
    rig = await start(name)
    tokens, identity = await rig.sign_in(scopes=["notes:read"])
    assert (identity.email, identity.email_verified, identity.name) == (EDITOR, True, "Demo editor")
    assert "notes:read" in tokens.scopes
    assert (await rig.verify_seen(tokens, identity)).client_id == CLIENT_ID

    for _ in range(2):
        clock.advance(rig.fake.access_ttl + 1)
        with pytest.raises(InvalidToken, match="expired"):
            await rig.verify_seen(tokens, identity)
        tokens = await rig.provider.renew(tokens)
        assert await rig.provider.reidentify(tokens, identity) == identity
        assert (await rig.verify_seen(tokens, identity)).identity == identity


@every_provider
async def test_a_direct_token_names_the_same_user_as_the_sign_in(start, name):
    rig = await start(name)
    tokens, identity = await rig.sign_in(scopes=["notes:read"])
    if name == "okta-org":
        with pytest.raises(InvalidToken, match="unknown key"):
            await rig.verify(tokens.access_token)
        return
    verified = await rig.verify(tokens.access_token)
    assert (verified.identity.subject, verified.client_id) == (identity.subject, CLIENT_ID)
    assert "notes:read" in verified.scopes


@every_provider
@pytest.mark.parametrize("audience", [None, CLIENT_ID])
async def test_an_id_token_is_never_an_access_token(start, name, audience):
    rig = await start(name, audience=None)
    first = await rig.tokens()
    without_nonce = await rig.provider.renew(first)
    for tokens in (first, without_nonce):
        with pytest.raises(InvalidToken, match="is an ID"):
            await rig.verify(tokens.id_token, audience)


@every_provider
async def test_sign_in_works_with_no_audience(start, name):
    rig = await start(name, audience=None, authorize_params={})
    tokens, identity = await rig.sign_in()
    assert (await rig.verify_seen(tokens, identity)).identity.email == EDITOR


@every_provider
async def test_an_unverified_address_stays_unverified(start, name):
    _, identity = await (await start(name)).sign_in(UNVERIFIED)
    assert (identity.email, identity.email_verified) == (UNVERIFIED, False)


@every_provider
async def test_a_dead_grant_is_told_from_a_wrong_secret(start, name):
    rig = await start(name)
    await rig.provider.probe_credentials()
    with pytest.raises(GrantRefused):
        await rig.refresh("dead")
    rig.fake.client_secret = "changed"
    with pytest.raises(Misconfigured, match="secret"):
        await rig.provider.probe_credentials()


@pytest.mark.parametrize("name", ["okta", "entra", "keycloak", "cognito", "oidc"])
async def test_groups_appear_under_one_name(start, name):
    _, identity = await (await start(name)).sign_in()
    assert identity.claims["groups"] == ["editors"]


async def test_the_operator_can_rename_claims(start):
    names = {"subject": "user", "client": "app", "scopes": "rights", "groups": "teams"}
    rig = await start(claims=names)
    token = rig.jwt(user="u", app="a", rights=["r"], scope="s", teams=["t"], groups=["g"])
    verified = await rig.verify(token)
    assert (verified.identity.subject, verified.client_id, verified.scopes) == ("u", "a", ("r",))
    assert verified.identity.claims["groups"] == ["t"]
    assert "groups" not in (await rig.verify(rig.jwt(user="u", groups=["g"]))).identity.claims


async def test_entra_selects_the_api_when_no_scope_would(start):
    rig = await start("entra")
    assert (await rig.url()).query["scope"].endswith(f" api://{ENTRA_API}/.default")
    assert ".default" not in (await rig.url(scopes=["read"])).query["scope"]


async def test_entra_with_one_registration_for_client_and_api(start):
    rig = await start("entra", audience=CLIENT_ID)
    rig.fake.audience = CLIENT_ID
    tokens, identity = await rig.sign_in(scopes=["read"])
    assert identity.subject == f"{TENANT}:{rig.fake.users[EDITOR].claims['sub']}"
    assert (await rig.verify(tokens.access_token)).scopes == ("read",)


@pytest.mark.parametrize("marker", [{"idtyp": "app"}, {"sub": "app", "oid": "app"}])
async def test_entra_machines_get_their_roles_as_scopes(start, marker):
    rig = await start("entra")
    assert (await rig.verify(rig.jwt(roles=["read"], **marker))).scopes == ("read",)
    with pytest.raises(InvalidToken, match="is an ID token"):
        await rig.verify(rig.jwt(roles=["read"]))


@pytest.mark.parametrize("overage", [{"_claim_names": {"groups": "src1"}}, {"hasgroups": True}])
@pytest.mark.parametrize("place", ["claims", "access_claims"])
async def test_groups_that_did_not_fit_are_unknown_and_not_empty(start, overage, place):
    rig = await start("entra")
    getattr(rig.fake.users[EDITOR], place).update(overage)
    _, identity = await rig.sign_in()
    assert "groups" in identity.unknown_claims
    assert "groups" not in identity.claims


async def test_a_multi_tenant_token_must_agree_with_its_own_tenant(start):
    rig = await start("entra-multi-tenant")
    with pytest.raises(InvalidToken, match="issuer"):
        await rig.verify(rig.jwt(scp="read", tid=ENTRA_API))
    rig.fake.tenant = "not-a-guid"
    with pytest.raises(InvalidToken, match="issuer"):
        await rig.verify(rig.jwt(scp="read"))


async def test_one_tenants_key_cannot_sign_for_another(start):
    rig = await start("entra-multi-tenant")
    key = rig.fake.jwks()["keys"][0]
    key["issuer"] = key["issuer"].replace("{tenantid}", ENTRA_API)
    rig.fake.fail("jwks", 200, text=str({"keys": [key]}).replace("'", '"'))
    with pytest.raises(InvalidToken, match="another tenant"):
        await rig.verify(rig.jwt(scp="read"))


@pytest.mark.parametrize("name", ["google", "auth0"])
async def test_only_google_may_leave_the_scheme_off_its_issuer(start, name):
    rig = await start(name)
    rig.fake.users[EDITOR].claims["iss"] = rig.fake.issuer.removeprefix("http://")
    if name == "google":
        assert (await rig.sign_in())[1].email == EDITOR
    else:
        with pytest.raises(InvalidToken, match="issuer"):
            await rig.sign_in()


async def test_googles_string_values_and_long_scopes_are_read(start):
    rig = await start("google")
    tokens = await rig.tokens()
    verified = await rig.verify(tokens.access_token)
    assert verified.scopes == ("openid", "profile", "email")
    assert verified.identity.email_verified
    assert verified.expires_at == rig.fake.access_tokens[tokens.access_token][0]["exp"]


@pytest.mark.parametrize(
    ("issuer", "name"),
    [
        ("acme.us.auth0.com", "auth0"),
        ("https://acme.okta.com/oauth2/default", "okta"),
        ("https://acme.oktapreview.com", "okta"),
        (f"{ENTRA}/{TENANT}/v2.0", "entra"),
        ("https://sso.example.com/auth/realms/acme", "keycloak"),
        (GOOGLE, "google"),
        ("https://cognito-idp.eu-west-1.amazonaws.com/pool", "cognito"),
        ("https://issuer-cognito-idp.eu-west-1.amazonaws.com/pool", "cognito"),
        ("https://acme.auth0.com.example.com", "oidc"),
        ("https://example.com/acme.auth0.com/", "oidc"),
    ],
)
def test_the_preset_is_guessed_from_the_issuer(issuer, name):
    assert preset_for(ProviderSettings(issuer=issuer, **CLIENT)).name == name


def check(access=None, **provider):
    check_provider(
        Settings(
            public_url="https://mcp.example.com",
            provider=CLIENT | provider,
            servers=[{"url": "http://127.0.0.1:3000/mcp"}],
            **({"access": access} if access else {}),
        )
    )


@pytest.mark.parametrize(
    "provider",
    [
        {"issuer": GOOGLE},
        {"issuer": GOOGLE, "preset": "oidc"},
        {"issuer": f"{ENTRA}/common/v2.0"},
        {"issuer": f"{ENTRA}/Organizations/v2.0/"},
        {"issuer": f"{ENTRA}/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0"},
    ],
)
def test_a_provider_that_anyone_can_join_needs_access_rules(provider):
    with pytest.raises(OperatorError, match="Anyone with a"):
        check(**provider)
    check({"domains": ["example.com"]}, **provider)


@pytest.mark.parametrize(
    ("provider", "remedy"),
    [
        ({"issuer": f"https://sts.windows.net/{TENANT}/"}, "v2 issuer"),
        ({"issuer": f"{ENTRA}/{TENANT}/v2.0", "audience": "api://notes"}, "not its URI"),
        ({"issuer": "https://acme.okta.com", "audience": "notes"}, "custom authorization server"),
        ({"issuer": GOOGLE, "audience": "notes"}, "Remove provider.audience"),
        ({"issuer": "example.com", "scopes": ["email"]}, "must include openid"),
        ({"issuer": "example.com", "private_key": "not a key"}, "unencrypted PEM"),
        ({"issuer": "example.com", "ca_file": __file__}, "cannot read a PEM certificate"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_a_remedy(provider, remedy):
    with pytest.raises(OperatorError, match=remedy):
        check({"emails": [EDITOR]}, **provider)
