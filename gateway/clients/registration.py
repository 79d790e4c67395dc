"""Dynamic client registration (RFC 7591)."""

import json
import secrets
from dataclasses import dataclass
from typing import Any

from ulid import ULID

from gateway.clients.authentication import AUTH_METHODS, SECRET_METHODS
from gateway.clients.client import SIGN_IN_GRANTS, Client
from gateway.clients.documents import Documents
from gateway.clients.metadata import Metadata, invalid_metadata, read_metadata
from gateway.clients.names import AppNames
from gateway.clients.redirects import RedirectPolicy
from gateway.clients.strangers import take_share
from gateway.clock import Clock
from gateway.config.models.clients import THIRD_PARTY
from gateway.config.models.settings import Settings
from gateway.errors import OAuthError
from gateway.keys.digests import digest
from gateway.store.limiter import Limiter
from gateway.store.records import Registration
from gateway.store.store import Store


@dataclass(frozen=True, kw_only=True)
class Registrations:
    settings: Settings
    policy: RedirectPolicy
    documents: Documents
    names: AppNames
    store: Store
    limiter: Limiter
    clock: Clock

    async def register(self, members: object) -> dict[str, Any]:
        mode = self.settings.clients.registration
        if mode == "off":
            raise OAuthError("invalid_request", "Registration is switched off.", status=404)
        metadata = read_metadata(members)
        redirect_uris = self.policy.allowed_among(metadata.redirect_uris)
        method = self._choose_method(metadata)
        reply: dict[str, Any] = {
            "redirect_uris": list(redirect_uris),
            "grant_types": list(SIGN_IN_GRANTS),
            "response_types": ["code"],
            "token_endpoint_auth_method": method,
        }
        if metadata.name:
            reply["client_name"] = metadata.name
        if mode == "shared" and method == "none":
            await self.names.note(metadata.name, redirect_uris)
            return {"client_id": self.settings.provider.client_id} | reply
        return await self._store_client(metadata, redirect_uris, method) | reply

    async def find(self, client_id: str) -> Client | None:
        stored = await self.store.find_client(client_id) if _is_ulid(client_id) else None
        if stored is None:
            return None
        return Client(
            id=stored.client_id,
            kind="registered",
            grant_types=stored.grant_types,
            role=THIRD_PARTY,
            name=stored.name,
            redirect_uris=stored.redirect_uris,
            public=stored.auth_method == "none",
            secret_digest=stored.secret_digest,
            jwks=json.loads(stored.jwks) if stored.jwks else None,
            jwks_uri=stored.jwks_uri,
            established=stored.used,
        )

    def _choose_method(self, metadata: Metadata) -> str:
        method = next((each for each in metadata.auth_methods if each in AUTH_METHODS), None)
        if method is None:
            raise invalid_metadata(
                f"token_endpoint_auth_method must be one of {', '.join(AUTH_METHODS)}."
            )
        if method == "private_key_jwt" and not metadata.jwks:
            if not metadata.jwks_uri:
                raise invalid_metadata("private_key_jwt needs jwks or jwks_uri.")
            if not self.documents.may_fetch(metadata.jwks_uri):
                raise invalid_metadata(
                    "clients.metadata_documents or clients.metadata_hosts rules out fetching "
                    "this jwks_uri. Send jwks instead."
                )
        return method

    async def _store_client(
        self, metadata: Metadata, redirect_uris: tuple[str, ...], method: str
    ) -> dict[str, Any]:
        rate = self.settings.limits.stored_registrations
        await take_share(self.limiter, "stored_registrations", rate)
        now = self.clock()
        secret = secrets.token_urlsafe(32) if method in SECRET_METHODS else None
        signs = method == "private_key_jwt"
        jwks, jwks_uri = (metadata.jwks, metadata.jwks_uri) if signs else (None, None)
        registration = Registration(
            client_id=str(ULID()),
            name=metadata.name,
            redirect_uris=redirect_uris,
            grant_types=SIGN_IN_GRANTS,
            auth_method=method,
            issued_at=int(now),
            secret_digest=digest(secret) if secret else None,
            jwks=json.dumps(jwks) if jwks else None,
            jwks_uri=jwks_uri,
        )
        await self.store.register_client(registration, now + self.settings.clients.unused_ttl)
        credentials = {"client_secret": secret, "jwks": jwks, "jwks_uri": jwks_uri}
        return {
            "client_id": registration.client_id,
            "client_id_issued_at": registration.issued_at,
            "client_secret_expires_at": 0,
        } | {name: value for name, value in credentials.items() if value}


def _is_ulid(client_id: str) -> bool:
    """Enough of a check to keep arbitrary text out of the store's keys."""
    return len(client_id) == 26 and client_id.isascii() and client_id.isalnum()
