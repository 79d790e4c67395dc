"""Every client that the gateway knows, by whichever way it came."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gateway.clients.authentication import Authentication
from gateway.clients.client import SIGN_IN_GRANTS, Client, ClientLabel, invalid_client
from gateway.clients.credentials import read_credentials
from gateway.clients.documents import Documents
from gateway.clients.fetcher import Fetcher
from gateway.clients.labels import label_for
from gateway.clients.names import AppNames
from gateway.clients.redirects import RedirectPolicy, is_among, well_formed
from gateway.clients.registration import Registrations
from gateway.clients.static import static_client
from gateway.clock import Clock
from gateway.config.models.clients import THIRD_PARTY
from gateway.config.models.settings import Settings
from gateway.errors import OAuthError, Unavailable
from gateway.store.limiter import Limiter
from gateway.store.store import Store


class Clients:
    def __init__(
        self, settings: Settings, store: Store, fetcher: Fetcher, limiter: Limiter, clock: Clock
    ) -> None:
        self._store = store
        self._policy = RedirectPolicy(settings.clients)
        self._documents = Documents(settings.clients, fetcher)
        self._names = AppNames(store.engine, limiter, settings.limits.sign_ins, clock)
        self._registrations = Registrations(
            settings=settings,
            policy=self._policy,
            documents=self._documents,
            names=self._names,
            store=store,
            limiter=limiter,
            clock=clock,
        )
        self._authentication = Authentication(settings, self._documents, store, limiter, clock)
        self._configured = {each.client_id: static_client(each) for each in settings.clients.static}
        if settings.clients.registration == "shared":
            shared = Client(
                settings.provider.client_id, "shared", SIGN_IN_GRANTS, THIRD_PARTY, established=True
            )
            self._configured[shared.id] = shared

    async def register(self, metadata: object) -> dict[str, Any]:
        """The RFC 7591 reply."""
        return await self._registrations.register(metadata)

    async def find(self, client_id: str) -> Client:
        return await self._find_first((client_id,))

    def redirect_for(self, client: Client, redirect_uri: str | None) -> str:
        """The URI to send the browser to. A refusal must be shown, never sent there."""
        if client.outage:
            return self._redirect_without_document(client.outage, redirect_uri or "")
        if not redirect_uri:
            if len(client.redirect_uris) != 1:
                raise OAuthError("invalid_request", "redirect_uri is required.")
            redirect_uri = client.redirect_uris[0]
        check = well_formed if client.kind == "static" else self._policy.check
        uri = check(redirect_uri)
        if client.kind != "shared" and not is_among(uri, client.redirect_uris):
            raise OAuthError(
                "invalid_redirect_uri",
                f"The redirect URI {redirect_uri} is not one that this client registered.",
            )
        return redirect_uri

    async def confirm(self, client_id: str, redirect_uri: str) -> Client:
        """Ask again, since the settings may have changed while the user was signing in."""
        client = await self.find(client_id)
        self.redirect_for(client, redirect_uri)
        return client

    async def named(self, client: Client, redirect_uri: str) -> Client:
        """Under the shared id, with the name that the app gave when it registered just now."""
        if client.kind != "shared" or self._policy.well_known_name(well_formed(redirect_uri)):
            return client
        return replace(client, name=await self._names.find(redirect_uri))

    def label(self, client: Client, redirect_uri: str) -> ClientLabel:
        uri = well_formed(redirect_uri)
        return label_for(client, uri, self._policy.well_known_name(uri))

    async def authenticate(self, form: Mapping[str, str], authorization: str | None) -> Client:
        credentials = read_credentials(form, authorization)
        client = await self._find_first(credentials.id_readings)
        if client.outage and (credentials.assertion or credentials.secret_readings):
            raise client.outage.with_traceback(None)
        await self._authentication.check(client, credentials)
        return client

    async def mark_used(self, client: Client) -> None:
        """A user's grant was issued or refreshed, so this client is no longer anyone's junk."""
        self._documents.keep(client)
        if client.kind == "registered" and not client.established:
            await self._store.keep_client(client.id)

    def _redirect_without_document(self, outage: Unavailable, uri: str) -> str:
        """Only where the app could as well have registered, with no document at all."""
        try:
            self._policy.check(uri)
        except OAuthError:
            raise outage from None
        return uri

    async def _find_first(self, client_ids: tuple[str, ...]) -> Client:
        for client_id in client_ids:
            if client_id in self._configured:
                return self._configured[client_id]
            if client_id.startswith("https://"):
                return await self._documents.find(client_id)
            if client := await self._registrations.find(client_id):
                return client
        raise invalid_client("This client is not registered here.")
