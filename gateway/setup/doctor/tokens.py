"""Whether the tokens of a sign-in would keep a client working."""

from collections.abc import Mapping

from gateway.config.models.provider import PresetName
from gateway.config.models.settings import Settings
from gateway.errors import InvalidToken
from gateway.identity import Identity
from gateway.provider.authorization import OFFLINE_ACCESS
from gateway.provider.jwts import is_jws, parse_jws, texts
from gateway.provider.provider import Provider
from gateway.provider.values import ProviderTokens
from gateway.setup.doctor.findings import Area, listed, quoted
from gateway.setup.doctor.provider import REACH_IT

CHECKS = ("access_token", "refresh_token")

_ALLOW_REFRESH = "Allow the application the refresh token grant."
_OFFLINE_REMEDIES: Mapping[PresetName, str] = {
    "auth0": "Turn on Allow Offline Access in the API's Settings, and tick the Refresh Token "
    "grant in the application's Advanced Settings.",
    "okta": "Tick the Refresh Token grant in the application, and allow offline_access in the "
    "authorization server's access policy.",
    "keycloak": "Turn on the client's refresh tokens, and give users the offline_access role.",
    "google": "Remove `prompt` and `access_type` from provider.authorize_params.",
}


async def check_access_token(
    area: Area, settings: Settings, provider: Provider, tokens: ProviderTokens, identity: Identity
) -> None:
    if settings.tokens.mode == "gateway" and all(s.auth == "identity" for s in settings.servers):
        area.skip("access_token", "In `gateway` mode, neither clients nor these servers get it.")
        return
    token = tokens.access_token
    async with area.checking("access_token", REACH_IT):
        try:
            await provider.verify(
                token, audience=None, issued_to=identity, expires_at=tokens.expires_at
            )
        except InvalidToken as error:
            # In `gateway` mode only a server judges it, and may expect another audience.
            report = area.fault if settings.tokens.mode == "upstream" else area.warn
            report(
                "access_token",
                f"The gateway refuses it: {error}.{_audiences_in(token)}",
                "Have the provider issue RS256 access tokens for provider.audience, letter for "
                "letter. Or set `tokens.mode: gateway`, which does not use them.",
            )
            return
        if is_jws(token) and not provider.preset.private_access_tokens:
            area.ok("access_token", f"A JWT that the gateway accepts.{_audiences_in(token)}")
        else:
            await _opaque(area, settings, provider)


def _audiences_in(token: str) -> str:
    try:
        audiences = texts(parse_jws(token).claims, "aud")
    except InvalidToken:
        return ""
    return f" It is for {listed([quoted(each) for each in audiences])}." if audiences else ""


async def _opaque(area: Area, settings: Settings, provider: Provider) -> None:
    preset = provider.preset
    if (await provider.metadata()).introspection or preset.has_tokeninfo:
        area.ok("access_token", "Opaque, and the provider confirms it when asked.")
        return
    effect = "The gateway cannot verify it by itself, and no MCP server can."
    if settings.provider.audience is None:
        area.warn(
            "access_token",
            f"Opaque, for want of an audience. {effect}",
            "Create an API at the provider, and set provider.audience to its identifier, such as "
            + settings.resource_of(settings.servers[0]),
        )
    else:
        area.warn(
            "access_token",
            f"Opaque, although provider.audience is set. {effect}",
            "Turn off token encryption for that API. If the provider selects the API by "
            "`resource`, put that in provider.authorize_params; if not, remove it there.",
        )


async def check_refresh_token(
    area: Area, settings: Settings, provider: Provider, tokens: ProviderTokens
) -> ProviderTokens:
    """Returns the newest tokens."""
    if tokens.refresh_token is None:
        if OFFLINE_ACCESS in settings.provider.scopes:
            otherwise = f"{_ALLOW_REFRESH} Allow it the scope {OFFLINE_ACCESS}."
            remedy = _OFFLINE_REMEDIES.get(provider.preset.name, otherwise)
        else:
            remedy = f"Add {OFFLINE_ACCESS} to provider.scopes."
        summary = (
            "None arrived, so users must sign in again whenever their access token expires. "
            "A blocked user keeps access until then, and their personal tokens work until those "
            "expire."
        )
        area.warn("refresh_token", summary, remedy)
        return tokens
    async with area.checking("refresh_token", _ALLOW_REFRESH):
        tokens = await provider.renew(tokens)
        area.ok("refresh_token", "One arrived, and a refresh with it works.")
    return tokens
