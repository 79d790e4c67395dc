"""A real sign-in in the operator's browser, with the request that the gateway would make."""

import asyncio
import secrets
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass

from gateway.clock import Clock
from gateway.config.models.settings import Settings
from gateway.errors import InvalidToken, OperatorError, Unavailable
from gateway.keys.digests import digest
from gateway.oauth.admission import wanted_claims
from gateway.policy.scopes import Scopes
from gateway.provider.jwts import parse_jws
from gateway.provider.provider import Provider
from gateway.provider.values import ProviderTokens
from gateway.setup.doctor import tokens as token_checks
from gateway.setup.doctor import user as user_checks
from gateway.setup.doctor.findings import Area, quoted, split_advice
from gateway.setup.doctor.provider import REACH_IT
from gateway.setup.doctor.redirect import awaited_redirect, redirect_uri

CHECKS = ("sign_in", "id_token", *token_checks.CHECKS, *user_checks.CHECKS)

_SEE_ITS_LOG = "The provider's own log has the reason."
_REMEDIES = {
    "invalid_target": "Set provider.audience to the API's identifier, letter for letter.",
    "invalid_scope": "Check provider.scopes, and the `upstream` scopes, against the provider's.",
    "unauthorized": "Unblock this user at the provider, or sign in as another.",
    "access_denied": "Give this user the application, and the application the API.",
}


@dataclass(frozen=True, slots=True)
class Login:
    port: int
    invite: Callable[[str, str], None]
    """Sends the operator to a URL. Its second argument is the redirect URI."""
    patience: float = 300


async def check_login(
    area: Area, settings: Settings, login: Login, clock: Clock, stack: AsyncExitStack
) -> ProviderTokens | None:
    """The tokens of a user who is admitted. They are given up when `stack` closes."""
    provider = Provider(settings.provider, callback_url=redirect_uri(login.port), clock=clock)
    stack.push_async_callback(provider.close)
    provider.want_claims(wanted_claims(settings))
    nonce = secrets.token_urlsafe(32)
    tokens = await _sign_in(area, settings, provider, login, nonce)
    if tokens is None:
        return None
    # A callback reads `tokens` when it runs, and so gets those of the refresh below.
    stack.push_async_callback(lambda: _give_up(provider, tokens))
    async with area.checking("id_token", _id_token_remedy(tokens)):
        identity = await provider.identify(tokens, nonce=nonce)
        user_checks.show_claims(area, identity, tokens)
    if area.failed("id_token"):
        return None
    await token_checks.check_access_token(area, settings, provider, tokens, identity)
    tokens = await token_checks.check_refresh_token(area, settings, provider, tokens)
    user_checks.check_user(area, settings, provider.preset, identity, tokens)
    return None if area.failed("access") else tokens


async def _sign_in(
    area: Area, settings: Settings, provider: Provider, login: Login, nonce: str
) -> ProviderTokens | None:
    state, verifier = secrets.token_urlsafe(32), secrets.token_urlsafe(32)
    scopes = Scopes(settings)
    asked = scopes.upstream(scopes.advertised)
    async with area.checking("sign_in", REACH_IT):
        url = await provider.authorization_url(
            state=state, nonce=nonce, code_challenge=digest(verifier), scopes=asked
        )
    answer = None if area.failed("sign_in") else await _browser_answer(area, login, url, state)
    if answer is None:
        return None
    if "error" in answer or "code" not in answer:
        area.fault("sign_in", *_refusal(answer))
        return None
    async with area.checking("sign_in", _SEE_ITS_LOG):
        tokens = await provider.redeem_code(
            answer["code"], verifier, iss=answer.get("iss"), requested=asked
        )
        area.ok("sign_in", "The browser came back, and the provider redeemed its code.")
    return None if area.failed("sign_in") else tokens


async def _browser_answer(
    area: Area, login: Login, url: str, state: str
) -> Mapping[str, str] | None:
    back = redirect_uri(login.port)
    try:
        async with awaited_redirect(login.port, state) as arrived:
            login.invite(url, back)
            return await asyncio.wait_for(arrived, login.patience)
    except OperatorError as error:
        area.fault("sign_in", *split_advice(str(error), ""))
    except TimeoutError:
        area.fault(
            "sign_in",
            f"The browser did not come back in {login.patience:g} seconds.",
            f"Add {back} to the application's allowed callback URLs. "
            f"From another machine, forward the port: ssh -L {login.port}:127.0.0.1:{login.port}",
        )
    return None


def _refusal(answer: Mapping[str, str]) -> tuple[str, str]:
    error, description = answer.get("error"), answer.get("error_description", "")
    if error is None:
        return "The browser came back with no code.", _SEE_ITS_LOG
    words = quoted(f"{error}: {description}" if description else error, [answer.get("code")])
    if description.lower().startswith("service not"):  # Auth0's words for an unknown audience
        error = "invalid_target"
    return f"The provider answered {words}.", _REMEDIES.get(error, _SEE_ITS_LOG)


def _id_token_remedy(tokens: ProviderTokens) -> str:
    try:
        jws = parse_jws(tokens.id_token or "")
    except InvalidToken:
        return "Have the provider sign ID tokens with RS256, and not encrypt them."
    algorithm, issuer = quoted(jws.header.get("alg")), quoted(jws.claims.get("iss"))
    return (
        f"It is signed with {algorithm}, and names the issuer {issuer}. The gateway needs a "
        "public-key algorithm such as RS256, and that issuer in provider.issuer."
    )


async def _give_up(provider: Provider, tokens: ProviderTokens | None) -> None:
    """Auth0 keeps 200 refresh tokens for a user, and drops the oldest for each new one."""
    # At Keycloak it would end the operator's own grants from this browser too.
    if tokens and tokens.refresh_token and not provider.revocation_is_shared:
        with suppress(Unavailable):
            await provider.revoke(tokens.refresh_token)
