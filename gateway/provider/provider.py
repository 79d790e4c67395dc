"""The identity provider, as the rest of the gateway sees it.

Any method may raise `Unavailable`, which is never a verdict on a user or a token.
"""

import secrets
from collections.abc import Iterable, Sequence
from contextlib import suppress

from gateway.clock import Clock
from gateway.config.models.exchange import ExchangeSettings
from gateway.config.models.provider import ProviderSettings
from gateway.identity import Identity
from gateway.provider.authorization import NO_HINTS, Hints, sign_in_params
from gateway.provider.claims import client_in
from gateway.provider.client import OAuthClient
from gateway.provider.discovery import Discovery, Metadata
from gateway.provider.http import ProviderHttp
from gateway.provider.jwts import Key, is_jws, parse_jws, text
from gateway.provider.keys import SigningKeys
from gateway.provider.oauth_messages import authorization_url
from gateway.provider.opaque import OpaqueTokens
from gateway.provider.presets import preset_for
from gateway.provider.signed import SignedTokens
from gateway.provider.userinfo import Userinfo
from gateway.provider.users import Users
from gateway.provider.values import (
    GrantRefused,
    IdentityAssertion,
    Logout,
    ProviderTokens,
    VerifiedToken,
)
from gateway.provider.verdicts import Verdicts


class Provider:
    def __init__(self, settings: ProviderSettings, *, callback_url: str, clock: Clock) -> None:
        self._settings = settings
        self._callback_url = callback_url
        self.preset = preset = preset_for(settings)
        self._http = http = ProviderHttp(settings, clock)
        self._discovery = discovery = Discovery(settings, http, clock)
        self._keys = SigningKeys(settings, discovery, http, clock)
        self._client = client = OAuthClient(settings, preset, discovery, http, clock)
        self._signed = SignedTokens(settings.client_id, preset, discovery, self._keys, clock)
        verdicts, userinfo = Verdicts(clock), Userinfo(discovery, http, clock)
        self._opaque = OpaqueTokens(settings, preset, discovery, http, client, verdicts, clock)
        self._users = Users(settings.audience, preset, userinfo, self._signed, clock)

    async def close(self) -> None:
        await self._http.close()

    async def prepare(self) -> None:
        """Load discovery and the keys. Cheap when they are cached."""
        await self._keys.current()

    def use_credentials(self, settings: ProviderSettings) -> None:
        """Use this section's secret or key from now on. On `OperatorError` nothing changes."""
        self._client.use_credentials(settings)

    def want_claims(self, names: Iterable[str]) -> None:
        """The claims that the settings read. Userinfo is asked for those that tokens leave out."""
        self._users.want(names)

    # Signing in.

    async def authorization_url(
        self,
        *,
        state: str,
        nonce: str,
        code_challenge: str,
        scopes: Sequence[str] = (),
        connection: str | None = None,
        offline: bool = True,
        hints: Hints = NO_HINTS,
    ) -> str:
        wanted = sign_in_params(
            self._settings,
            self.preset,
            api_scopes=scopes,
            connection=connection,
            offline=offline,
            hints=hints,
        )
        return authorization_url(
            (await self._discovery.metadata()).authorization,
            wanted | {"nonce": nonce},
            client_id=self._settings.client_id,
            redirect_uri=self._callback_url,
            state=state,
            code_challenge=code_challenge,
        )

    async def redeem_code(
        self, code: str, verifier: str, *, iss: str | None, requested: Sequence[str] = ()
    ) -> ProviderTokens:
        """`requested` are the API scopes asked for, which a reply that names none has granted."""
        metadata = await self._discovery.metadata()
        if (iss is not None or metadata.promises_iss) and not metadata.is_issuer(iss or ""):
            raise GrantRefused("the callback's iss is not the provider's")  # RFC 9207 §2.4
        if not (code.isascii() and code.isprintable()):  # RFC 6749 §A.11
            raise GrantRefused("the callback's code is malformed")
        return await self._client.redeem_code(code, verifier, self._callback_url, requested)

    async def identify(self, tokens: ProviderTokens, *, nonce: str) -> Identity:
        return await self._users.identify(tokens, nonce)

    # Keeping a sign-in alive, and ending it.

    async def renew(self, old: ProviderTokens, *, background: bool = False) -> ProviderTokens:
        """One request, and nothing after it, so that a rotated token can be stored at once.

        A `background` request gives way to users at the provider's rate limit.
        """
        return await self._client.refresh(old, background=background)

    async def reidentify(self, tokens: ProviderTokens, previous: Identity) -> Identity:
        return await self._users.reidentify(tokens, previous)

    async def exchange(self, access_token: str, settings: ExchangeSettings) -> ProviderTokens:
        return await self._client.exchange(access_token, settings)

    async def revoke(self, refresh_token: str) -> None:
        if self._settings.revoke_refresh_tokens and self.preset.revocation_ends != "user":
            await self._client.revoke(refresh_token)

    @property
    def revocation_is_shared(self) -> bool:
        """Whether revoking the token of one sign-in can end others of that user's."""
        return self.preset.revocation_ends == "session"

    def revocation_reaches(self, revoked: Identity, other: Identity) -> bool:
        """Whether revoking the token of one sign-in could end that other one."""
        if not self.revocation_is_shared or revoked.subject != other.subject:
            return False
        sessions = {text(each.claims, "sid") for each in (revoked, other)}
        return None in sessions or len(sessions) == 1

    # Judging what callers present.

    async def verify(
        self,
        token: str,
        *,
        audience: str | None,
        issued_to: Identity | None = None,
        expires_at: float | None = None,
    ) -> VerifiedToken:
        """Check an access token. Give `issued_to` and `expires_at` if the gateway saw it issued.

        The way is chosen before any check is made, so a JWT that fails is never tried as opaque.
        """
        audience = audience or self._settings.audience
        unreadable = issued_to is not None and self.preset.private_access_tokens
        if is_jws(token) and not unreadable:
            return await self._signed.access_token(token, audience, issued_to)
        return await self._opaque.verify(token, audience, issued_to, expires_at)

    def hides_own_client(self, token: str) -> bool:
        """Whether this JWT, issued to the gateway, would read as another application's."""
        if not is_jws(token) or self.preset.private_access_tokens:
            return False
        return client_in(parse_jws(token).claims, self.preset) != self._settings.client_id

    async def verify_logout_token(self, token: str) -> Logout:
        return await self._signed.logout(token)

    async def verify_assertion(self, token: str, *, audience: str) -> IdentityAssertion:
        """Check an ID-JAG. The caller checks its client, and that its `jti` is unused."""
        return await self._signed.assertion(token, audience)

    # Diagnosis.

    async def metadata(self) -> Metadata:
        return await self._discovery.metadata()

    async def signing_keys(self) -> tuple[Key, ...]:
        return await self._keys.current()

    @property
    def clock_skew(self) -> float | None:
        """Seconds by which the provider's latest `Date` header was ahead of our clock."""
        return self._http.clock_skew

    async def probe_credentials(self) -> None:
        """Raise `Misconfigured` unless the provider accepts the gateway's secret or key.

        It redeems a made-up code. A provider objects to the code only once it knows the client.
        """
        with suppress(GrantRefused):
            made_up = secrets.token_urlsafe(32)
            await self._client.redeem_code(made_up, made_up, self._callback_url)
