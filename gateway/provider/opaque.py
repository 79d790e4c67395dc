"""Access tokens that only the provider can read: whom to ask, and what the answer must say."""

import re
from dataclasses import dataclass
from urllib.parse import urljoin

from gateway.clock import Clock
from gateway.config.models.provider import ProviderSettings
from gateway.errors import InvalidToken, Unavailable
from gateway.identity import Identity
from gateway.provider import jwts
from gateway.provider.claims import (
    client_in,
    holder_of,
    refuse_other_kinds,
    require_own_client,
    scopes_in,
)
from gateway.provider.client import OAuthClient
from gateway.provider.discovery import Discovery, Metadata
from gateway.provider.http import ProviderHttp
from gateway.provider.jwts import Claims, text, texts, timestamp
from gateway.provider.presets import Preset
from gateway.provider.userinfo import fetch_userinfo
from gateway.provider.values import VerifiedToken
from gateway.provider.verdicts import Verdicts

RECHECK_INTERVAL = 300
UNKNOWN_CLIENT = "unknown"


@dataclass(frozen=True)
class OpaqueTokens:
    settings: ProviderSettings
    preset: Preset
    discovery: Discovery
    http: ProviderHttp
    client: OAuthClient
    verdicts: Verdicts
    clock: Clock

    async def verify(
        self, token: str, audience: str | None, issued_to: Identity | None, expires_at: float | None
    ) -> VerifiedToken:
        if expires_at is not None and expires_at <= self.clock():
            raise InvalidToken("the token has expired")
        if issued_to is None:
            _refuse_respelling(token)
        metadata = await self.discovery.metadata()
        if issued_to is None and not self._can_check_unseen(metadata, audience):
            raise InvalidToken("the token is opaque, and the gateway did not see it issued")

        async def look_up() -> VerifiedToken:
            claims = await self._ask(metadata, token, audience, issued_to)
            return self._verified(claims, issued_to, expires_at)

        return await self.verdicts.get(token, audience, issued_to, look_up)

    def _can_check_unseen(self, metadata: Metadata, audience: str | None) -> bool:
        if metadata.introspection or self.preset.has_tokeninfo:
            return True
        # Userinfo names no audience, so it cannot stand in for a server's own.
        trusted = self.settings.trust_userinfo and audience == self.settings.audience
        return trusted and metadata.userinfo is not None

    async def _ask(
        self, metadata: Metadata, token: str, audience: str | None, issued_to: Identity | None
    ) -> Claims:
        """The best source alone is asked. A refusal never falls back to a weaker one."""
        if metadata.introspection:
            claims = await self._introspect(metadata, metadata.introspection, token)
        elif self.preset.has_tokeninfo:
            claims = await self._tokeninfo(urljoin(metadata.token, "tokeninfo"), token)
        elif metadata.userinfo:
            return await self._userinfo(metadata.userinfo, token, issued_to)
        else:
            return {}  # No one to ask: a token that the gateway saw issued stands until it expires.
        self._check_recipient(claims, audience, seen=issued_to is not None)
        # Refresh tokens are active too, and some providers mark them only by what they leave out.
        if issued_to is None and not (text(claims, "token_type") or texts(claims, "aud")):
            raise InvalidToken("the provider does not say that this is an access token")
        return claims

    async def _introspect(self, metadata: Metadata, url: str, token: str) -> Claims:
        claims = await self.client.introspect(url, token)
        if not isinstance(claims.get("active"), bool):  # RFC 7662 §2.2
            raise Unavailable("provider", "its introspection endpoint gave no verdict")
        if not claims["active"]:
            raise InvalidToken("the provider says that the token is not active")
        if "iss" in claims and not metadata.is_issuer(text(claims, "iss") or ""):
            raise InvalidToken(f"the token's issuer is not {metadata.issuer}")
        refuse_other_kinds(claims)
        # A machine's token may have no subject but its client.
        return {"sub": client_in(claims, self.preset), **claims}

    async def _tokeninfo(self, url: str, token: str) -> Claims:
        headers = {"Authorization": f"Bearer {token}"}
        reply = await self.http.request("tokeninfo", url, form={}, headers=headers)
        if reply.status in (400, 401) and reply.is_oauth_error:
            raise InvalidToken("the provider's tokeninfo refuses the token")
        claims = reply.document()
        expiry = str(claims.get("exp"))
        if not re.fullmatch(r"[0-9]{1,11}", expiry):
            raise Unavailable("provider", "its tokeninfo endpoint gave no expiry")
        return {**claims, "exp": int(expiry)}

    async def _userinfo(self, url: str, token: str, issued_to: Identity | None) -> Claims:
        sub = (text(issued_to.claims, "sub") or issued_to.subject) if issued_to else None
        claims = await fetch_userinfo(self.http, url, token, sub=sub)
        if claims is None:
            raise InvalidToken("the provider's userinfo refuses the token")
        # A profile says nothing of what this token may do, whatever its attributes are called.
        of_tokens = {*self.preset.scope_claims, *self.preset.client_claims}
        return {name: value for name, value in claims.items() if name not in of_tokens}

    def _check_recipient(self, claims: Claims, audience: str | None, *, seen: bool) -> None:
        audiences = texts(claims, "aud")
        # Some providers state no audience. That will do for the provider's, not for a server's own.
        if audience is None or (not audiences and audience == self.settings.audience):
            require_own_client(claims, self.preset, self.settings.client_id, seen=seen)
        elif audience not in audiences:
            raise InvalidToken(f"the token's audience is not {audience}")

    def _verified(
        self, claims: Claims, issued_to: Identity | None, known_expiry: float | None
    ) -> VerifiedToken:
        now = self.clock()
        stated = [time for time in (timestamp(claims, "exp"), known_expiry) if time is not None]
        expires_at = min(stated, default=now + RECHECK_INTERVAL)
        jwts.check_times({**claims, "exp": expires_at}, now)
        assumed_client = self.settings.client_id if issued_to else UNKNOWN_CLIENT
        return VerifiedToken(
            identity=issued_to or holder_of(claims, self.preset),
            client_id=client_in(claims, self.preset) or assumed_client,
            scopes=scopes_in(claims, self.preset) or (),
            issued_at=timestamp(claims, "iat"),
            expires_at=expires_at,
            recheck_at=min(expires_at, now + RECHECK_INTERVAL),
        )


def _refuse_respelling(token: str) -> None:
    """A provider may accept several spellings, and a revoked token must not return as a new one."""
    # RFC 6750 §2.1, without the padding.
    if len(token) > jwts.MAX_TOKEN_LENGTH or not re.fullmatch(r"[A-Za-z0-9._~+/-]+", token):
        raise InvalidToken("the token is malformed")
    if jwts.has_jose_header(token):
        parts = token.split(".")
        if len(parts) != 5:  # RFC 7516 §7.1
            raise InvalidToken("the token is neither a JWS nor a JWE")
        for part in parts:
            jwts.decode_part(part)
