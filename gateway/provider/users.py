"""Who signed in, put together from the ID token, userinfo and the access token."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import structlog

from gateway.clock import Clock
from gateway.errors import InvalidToken, Unavailable
from gateway.identity import Identity
from gateway.provider.claims import (
    FROM_ACCESS_TOKEN,
    UNSTATED_GROUPS,
    identity_in,
    is_trusted,
    subject_in,
    trust_email_line,
    without_protocol_claims,
)
from gateway.provider.jwts import Claims, is_jws, text
from gateway.provider.presets import Preset
from gateway.provider.profiles import SESSION_CLAIMS, Profile, carry_over, lacking, merged
from gateway.provider.signed import SignedTokens
from gateway.provider.userinfo import Userinfo
from gateway.provider.values import GrantRefused, ProviderTokens

log = structlog.get_logger()

_NOT_AUTHORIZATION = frozenset(
    {"sub", "uid", "oid", "tid", "name", "email", "email_verified", "xms_edov"}
    | {"sid", "auth_time", "scope", "scp", "azp", "azpacr", "client_id", "cid", "gty"}
)


@dataclass
class Users:
    audience: str | None
    preset: Preset
    userinfo: Userinfo
    signed: SignedTokens
    clock: Clock
    _wanted: set[str] = field(default_factory=set)

    @property
    def _address(self) -> set[str]:
        return {"email", self.preset.email_verified_claim}

    def want(self, claims: Iterable[str]) -> None:
        wanted = {self.preset.groups_claim if name == "groups" else name for name in claims}
        self._wanted = wanted | self._address if "email" in wanted else wanted

    async def identify(self, tokens: ProviderTokens, nonce: str) -> Identity:
        if tokens.id_token is None:
            raise InvalidToken("the provider sent no ID token; is openid among provider.scopes?")
        id_token = await self.signed.id_claims(tokens.id_token, nonce=nonce)
        authorization = await self._authorization_claims(tokens)
        # With no address, a user could not be cut off by it. That is worth waiting for.
        needed = self._wanted | {"email"}
        missing = lacking({**id_token, **authorization}, needed | self._address)
        userinfo = await self._ask(tokens, id_token, missing, needed)
        identity = self._identity(merged(id_token, userinfo, self.preset), authorization)
        self._advise_operator(identity)
        return identity

    async def reidentify(self, tokens: ProviderTokens, previous: Identity) -> Identity:
        id_token: Claims = {}
        if tokens.id_token is not None:
            id_token = await self.signed.id_claims(tokens.id_token, nonce=None)
        authorization = await self._authorization_claims(tokens)
        expected = self._wanted.difference(SESSION_CLAIMS)
        expected |= self._address if previous.email else set()
        missing = lacking({**id_token, **authorization}, expected)
        userinfo = await self._ask(tokens, id_token or previous.claims, missing, self._wanted)
        profile = merged(id_token, userinfo, self.preset)
        carry_over(
            profile,
            previous,
            id_token=id_token,
            userinfo=userinfo,
            wanted=self._wanted,
            preset=self.preset,
            now=self.clock(),
        )
        identity = self._identity(profile, authorization)
        is_same_sub = profile.claims.get("sub") == previous.claims.get("sub")
        is_named = subject_in(id_token, self.preset) is not None
        if identity.subject != previous.subject or not (is_named or is_same_sub):  # OIDC Core §12.2
            raise InvalidToken("the refreshed ID token is for another user")
        if identity.session_ends_at <= self.clock():
            raise GrantRefused("the ID token's session_expiry has passed")
        self._advise_operator(identity, previous)
        return identity

    async def _ask(
        self, tokens: ProviderTokens, user: Claims, missing: set[str], needed: set[str]
    ) -> Claims | None:
        """Userinfo's claims: empty if it would not say, and None if it was not asked.

        OIDC Core §5.4 lets a provider keep claims out of the ID token. An outage stops the sign-in
        or refresh only if one that is `needed` is missing.
        """
        if is_trusted(subject_in(user, self.preset), self.preset):
            missing = missing - {self.preset.email_verified_claim}
        sub = text(user, "sub")
        if not (missing and sub and self.preset.userinfo_takes_token):
            return None
        try:
            return await self.userinfo.of(sub, tokens.access_token)
        except Unavailable:
            if missing & needed:
                raise
            return {}

    async def _authorization_claims(self, tokens: ProviderTokens) -> dict[str, Any]:
        if self.preset.private_access_tokens or not is_jws(tokens.access_token):
            return {}
        try:
            claims, _ = await self.signed.access_claims(
                tokens.access_token, self.audience, seen=True
            )
        except InvalidToken:
            return {}  # In `gateway` mode, a token that is meant for someone else is no fault.
        skipped = {*_NOT_AUTHORIZATION, *self.preset.subject_claims}
        return {k: v for k, v in without_protocol_claims(claims).items() if k not in skipped}

    def _identity(self, profile: Profile, authorization: dict[str, Any]) -> Identity:
        notes = profile.notes | {FROM_ACCESS_TOKEN: sorted(authorization)}
        return identity_in({**profile.claims, **authorization}, self.preset, notes)

    def _advise_operator(self, identity: Identity, previous: Identity | None = None) -> None:
        """Also for a user who gets in, since rules and scopes read the same claims."""
        known = self._remedies(previous) if previous else {}
        for event, remedy in self._remedies(identity).items():
            if event not in known:
                log.warning(event, user=identity.subject, remedy=remedy)

    def _remedies(self, identity: Identity) -> dict[str, str]:
        remedies = {}
        if "email" in self._wanted and identity.email and not identity.email_verified:
            remedies["provider.email_unverified"] = (
                "If users cannot choose their own address at this connection, add under "
                f"provider: {trust_email_line(identity.subject)}"
            )
        groups = self.preset.groups_claim
        if groups in self._wanted and groups in identity.unknown_claims:
            remedies["provider.groups_unstated"] = UNSTATED_GROUPS
        return remedies
