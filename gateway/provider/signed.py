"""The four kinds of JWT that the provider signs. None may pass for another (RFC 8725 §3.12)."""

import hmac
from dataclasses import dataclass

from gateway.clock import Clock
from gateway.errors import InvalidToken
from gateway.identity import Identity
from gateway.provider import jwts
from gateway.provider.claims import (
    client_in,
    holder_of,
    identity_in,
    refuse_other_kinds,
    require_own_client,
    scopes_in,
    subject_in,
)
from gateway.provider.discovery import Discovery, for_tenant
from gateway.provider.jwts import Claims, Jws, text, texts, timestamp
from gateway.provider.keys import SigningKeys
from gateway.provider.presets import Preset
from gateway.provider.values import IdentityAssertion, Logout, VerifiedToken

LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
_ID_TOKEN_CLAIMS = ("nonce", "at_hash", "c_hash")


@dataclass(frozen=True)
class SignedTokens:
    client_id: str
    preset: Preset
    discovery: Discovery
    keys: SigningKeys
    clock: Clock

    async def access_token(
        self, token: str, audience: str | None, issued_to: Identity | None
    ) -> VerifiedToken:
        claims, expires_at = await self.access_claims(token, audience, seen=issued_to is not None)
        identity = issued_to or holder_of(claims, self.preset)
        client_id = client_in(claims, self.preset)
        return VerifiedToken(
            identity=identity,
            client_id=client_id or (self.client_id if issued_to else identity.subject),
            scopes=scopes_in(claims, self.preset) or (),
            issued_at=timestamp(claims, "iat"),
            expires_at=expires_at,
            recheck_at=expires_at,
        )

    async def access_claims(
        self, token: str, audience: str | None, *, seen: bool
    ) -> tuple[Claims, float]:
        jws, expires_at = await self._verified(token, types=("jwt", "at+jwt"))
        refuse_other_kinds(jws.claims)
        if not self._is_access_token(jws, seen):
            raise InvalidToken("the token is an ID token, or cannot be told from one")
        if audience is None:
            require_own_client(jws.claims, self.preset, self.client_id, seen=seen)
        elif audience not in texts(jws.claims, "aud"):
            raise InvalidToken(f"the token's audience is not {audience}")
        return jws.claims, expires_at

    def _is_access_token(self, jws: Jws, seen: bool) -> bool:
        if self.preset.marks_access_token:
            return self.preset.marks_access_token(jws.claims)
        if seen or jws.type == "at+jwt":  # RFC 9068 §2.1
            return True
        if any(name in jws.claims for name in _ID_TOKEN_CLAIMS):
            return False
        # An ID token from a refresh may have none of those, but its audience is its client.
        clients = {self.client_id, client_in(jws.claims, self.preset)}
        has_scope = "scope" in jws.claims or "scp" in jws.claims
        return has_scope or clients.isdisjoint(texts(jws.claims, "aud"))

    async def id_claims(self, token: str, *, nonce: str | None) -> Claims:
        """OIDC Core §3.1.3.7. After a refresh there is no nonce to expect (§12.2)."""
        jws, _ = await self._verified(token, types=("jwt", "id_token+jwt"))
        claims = jws.claims
        self._require_own_audience(claims)
        if "events" in claims or text(claims, "sub") is None:
            raise InvalidToken("the token is not an ID token")
        echoed = text(claims, "nonce") or ""
        if nonce is not None and not hmac.compare_digest(echoed.encode(), nonce.encode()):
            raise InvalidToken("the ID token's nonce is not this sign-in's")
        return claims

    async def logout(self, token: str) -> Logout:
        """OIDC Back-Channel Logout §2.6."""
        jws, _ = await self._verified(token, types=("jwt", "logout+jwt"))
        claims = jws.claims
        self._require_own_audience(claims)
        events = claims.get("events")
        is_logout = isinstance(events, dict) and isinstance(events.get(LOGOUT_EVENT), dict)
        if not is_logout or "nonce" in claims:
            raise InvalidToken("the token is not a logout token")
        subject, session_id = subject_in(claims, self.preset), text(claims, "sid")
        if subject is None and session_id is None:
            raise InvalidToken("the logout token names neither a user nor a session")
        _required(claims, "jti")
        return Logout(subject, session_id, _issued_at(claims))

    async def assertion(self, token: str, audience: str) -> IdentityAssertion:
        jws, expires_at = await self._verified(token, types=("oauth-id-jag+jwt",))
        claims = jws.claims
        if claims.get("aud") not in (audience, [audience]):
            raise InvalidToken(f"the assertion's audience is not {audience} alone")
        if "cnf" in claims:
            raise InvalidToken("the assertion is bound to a key, which the gateway cannot check")
        if "resource" in claims and not texts(claims, "resource"):
            raise InvalidToken("the assertion's resource is not a URI")
        return IdentityAssertion(
            identity=identity_in(claims, self.preset),
            client_id=_required(claims, "client_id"),
            jti=_required(claims, "jti"),
            resources=texts(claims, "resource"),
            scopes=scopes_in(claims, self.preset, names=("scope",)),
            issued_at=_issued_at(claims),
            expires_at=expires_at,
        )

    async def _verified(self, token: str, *, types: tuple[str, ...]) -> tuple[Jws, float]:
        """What every kind must pass. The checks that need no keys come first."""
        jws = jwts.parse_jws(token)
        jwts.check_header(jws)
        if jws.type not in types:
            raise InvalidToken(f"the token's typ is not {' or '.join(types)}")
        expires_at = jwts.check_times(jws.claims, self.clock())
        issuer = await self._checked_issuer(jws.claims)
        key = jwts.verify_signature(jws, await self.keys.for_token(jws))
        key_issuer = key.issuer if self.preset.tenant_claim else None
        if key_issuer and for_tenant(key_issuer, jws.claims) != issuer:
            raise InvalidToken("the token's key belongs to another tenant")
        return jws, expires_at

    async def _checked_issuer(self, claims: Claims) -> str:
        metadata = await self.discovery.metadata()
        issuer = for_tenant(metadata.issuer, claims)
        spellings = [issuer]
        if self.preset.issuer_may_lack_scheme:
            spellings.append(issuer.partition("://")[2])
        if claims.get("iss") not in spellings or not metadata.is_issuer(issuer):
            raise InvalidToken(f"the token's issuer is not {metadata.issuer}")
        return issuer

    def _require_own_audience(self, claims: Claims) -> None:
        audiences = texts(claims, "aud")
        party = claims.get("azp", audiences[0] if len(audiences) == 1 else None)
        if self.client_id not in audiences or party != self.client_id:
            raise InvalidToken("the token was issued to another client")


def _required(claims: Claims, name: str) -> str:
    value = text(claims, name)
    if value is None:
        raise InvalidToken(f"the token has no {name} claim")
    return value


def _issued_at(claims: Claims) -> float:
    value = timestamp(claims, "iat")
    if value is None:
        raise InvalidToken("the token has no iat claim")
    return value
