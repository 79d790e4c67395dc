"""The calls that the gateway makes as the provider's confidential client."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence

from gateway.clock import Clock
from gateway.config.models.exchange import ExchangeSettings
from gateway.config.models.provider import ProviderSettings
from gateway.errors import InvalidToken, Unavailable
from gateway.provider import credentials
from gateway.provider.authorization import refresh_scope
from gateway.provider.claims import scopes_in
from gateway.provider.discovery import Discovery, Metadata
from gateway.provider.exchange import exchange_form
from gateway.provider.http import ProviderHttp, Reply
from gateway.provider.jwts import Claims, parse_jws, text, timestamp
from gateway.provider.oauth_messages import (
    access_token_in,
    code_form,
    error_code,
    refresh_form,
    stated_expiry,
)
from gateway.provider.pauses import BACKGROUND, OneUser
from gateway.provider.presets import Preset
from gateway.provider.refusals import fault_in, lacks_connected_account, refusal_in
from gateway.provider.values import AccountNotConnected, GrantRefused, ProviderTokens

ASSUMED_LIFETIME = 3600


class OAuthClient:
    def __init__(
        self,
        settings: ProviderSettings,
        preset: Preset,
        discovery: Discovery,
        http: ProviderHttp,
        clock: Clock,
    ) -> None:
        self._preset = preset
        self._discovery = discovery
        self._http = http
        self._clock = clock
        self.use_credentials(settings)
        # RFC 8707 §2.2: a provider that was sent `resource` at sign-in may want it again here.
        resource = settings.authorize_params.get("resource")
        self._resource = {"resource": resource} if resource else {}

    def use_credentials(self, settings: ProviderSettings) -> None:
        key = None
        if settings.private_key and settings.auth_method in (None, "private_key_jwt"):
            pem = settings.private_key.get_secret_value()
            key = credentials.load_private_key(pem, settings.private_key_id)
        self._settings, self._key = settings, key

    async def redeem_code(
        self, code: str, verifier: str, redirect_uri: str, requested: Sequence[str] = ()
    ) -> ProviderTokens:
        form = code_form(code, verifier, redirect_uri)
        return self._tokens(await self._ask(form, quota="codes"), requested)

    async def refresh(self, old: ProviderTokens, *, background: bool) -> ProviderTokens:
        if (refresh_token := old.refresh_token) is None:
            raise GrantRefused("the provider issued no refresh token")
        form = refresh_form(refresh_token)
        old_claims, _ = _peek(old.access_token)
        if scope := refresh_scope(self._settings, self._preset, old_claims, old.scopes):
            form["scope"] = scope
        quota: Hashable = BACKGROUND if background else "refreshes"
        if self._preset.limits_each_user:
            quota = OneUser(_fingerprint(refresh_token), background)
        reply = await self._ask(form, quota=quota)
        return self._tokens(reply, old.scopes, refresh_token)

    async def exchange(self, access_token: str, exchange: ExchangeSettings) -> ProviderTokens:
        metadata, proof = await self._discovery.metadata(), None
        if exchange.client_id and exchange.client_secret:
            secret = exchange.client_secret.get_secret_value()
            proof = self._secret_proof(metadata, exchange.client_id, secret)
        form = exchange_form(access_token, exchange, self._preset)
        # A 429 does not say whose limit it was, so it pauses only this user at this API.
        quota = _fingerprint(access_token), exchange.audience, exchange.connection
        reply = await self._post("token", metadata.token, form, proof, quota=quota)
        if exchange.connection and lacks_connected_account(reply):
            raise AccountNotConnected(f"the user has not connected {exchange.connection} at Auth0")
        return self._tokens(reply, exchange.scopes)

    async def revoke(self, refresh_token: str) -> None:
        url = (await self._discovery.metadata()).revocation
        if url is None:
            return
        form = {"token": refresh_token, "token_type_hint": "refresh_token"}
        reply = await self._post("revocation", url, form)
        # RFC 7009 §2.2 says 200 for a token that is already dead, but some say 400.
        already_dead = error_code(reply.json) in ("invalid_token", "invalid_grant")
        if reply.status not in (200, 204) and not already_dead:
            raise fault_in(reply)

    async def introspect(self, url: str, token: str) -> Claims:
        form = {"token": token, "token_type_hint": "access_token"}
        reply = await self._post("introspection", url, form)
        if reply.status != 200:
            raise fault_in(reply)
        return reply.document()

    async def _ask(self, form: Mapping[str, str], *, quota: Hashable) -> Reply:
        """A sign-in's or a refresh's request to the token endpoint."""
        url = (await self._discovery.metadata()).token
        form = {**form, **self._resource}
        return await self._post("token", url, form, quota=quota, shares_limit=True)

    def _tokens(
        self, reply: Reply, requested: Sequence[str], old_refresh_token: str | None = None
    ) -> ProviderTokens:
        if reply.status != 200 or error_code(reply.json):
            raise refusal_in(reply) or fault_in(reply)
        body = reply.document()
        access_token = access_token_in(body)
        is_bearer = (text(body, "token_type") or "bearer").lower() == "bearer"
        if not is_bearer or access_token is None:
            raise Unavailable("provider", "its token endpoint sent no bearer token")
        claims, own_expiry = _peek(access_token)
        expires_at = own_expiry or stated_expiry(body, self._clock())
        scopes = scopes_in(claims, self._preset)
        if scopes is None:  # RFC 6749 §5.1: a reply without `scope` grants what was asked for.
            scopes = scopes_in(body, self._preset, names=("scope",))
        return ProviderTokens(
            access_token=access_token,
            expires_at=expires_at or self._clock() + ASSUMED_LIFETIME,
            refresh_token=text(body, "refresh_token") or old_refresh_token,
            id_token=text(body, "id_token"),
            scopes=tuple(requested) if scopes is None else scopes,
            expiry_is_assumed=expires_at is None,
        )

    async def _post(
        self,
        endpoint: str,
        url: str,
        form: Mapping[str, str],
        proof: credentials.Proof | None = None,
        *,
        quota: Hashable = None,
        shares_limit: bool = False,
    ) -> Reply:
        proof = proof or self._own_proof(await self._discovery.metadata(), url)
        return await self._http.request(
            endpoint,
            url,
            form={**form, **proof.form},
            headers=proof.headers,
            quota=quota,
            shares_limit=shares_limit,
        )

    def _own_proof(self, metadata: Metadata, url: str) -> credentials.Proof:
        client_id, secret = self._settings.client_id, self._settings.client_secret
        if self._key:
            audience = url if self._preset.assertion_names_endpoint else metadata.issuer
            return credentials.signed_assertion(
                client_id, self._key, audience=audience, now=self._clock()
            )
        assert secret is not None, "the settings require a secret or a key"
        return self._secret_proof(metadata, client_id, secret.get_secret_value())

    def _secret_proof(self, metadata: Metadata, client_id: str, secret: str) -> credentials.Proof:
        method, offered = self._settings.auth_method, metadata.auth_methods
        if method in (None, "private_key_jwt"):
            lacks_basic = bool(offered) and "client_secret_basic" not in offered
            in_body = lacks_basic or self._preset.prefers_secret_in_body
        else:
            in_body = method == "client_secret_post"
        return credentials.secret_proof(client_id, secret, in_body=in_body)


def _peek(access_token: str) -> tuple[Claims, float | None]:
    """A JWT's claims and expiry, unverified: it came straight from the token endpoint.

    Verifying could fetch keys, and fail, before the caller has stored a rotated refresh token.
    """
    try:
        claims = parse_jws(access_token).claims
        return claims, timestamp(claims, "exp")
    except InvalidToken:
        return {}, None


def _fingerprint(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()
