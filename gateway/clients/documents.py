"""Clients whose id is the URL of their metadata (client ID metadata documents)."""

from collections.abc import Mapping
from typing import Any

from gateway.clients.client import SIGN_IN_GRANTS, Client, invalid_client
from gateway.clients.fetcher import BadDocument, Fetcher, parse_fetchable
from gateway.clients.metadata import read_metadata
from gateway.clients.uris import BadUri
from gateway.config.models.clients import THIRD_PARTY, ClientSettings
from gateway.errors import OAuthError, Unavailable

_REMEDY = "set clients.metadata_proxy, or put the document in clients.pinned_documents"


class DocumentUnreachable(Unavailable):
    """`explanation` is for the user. `cause` may describe the network, and is for the log."""

    def __init__(self, url: str, failure: Unavailable) -> None:
        super().__init__(
            failure.part, f"{failure.cause}; {_REMEDY}", retry_after=failure.retry_after
        )
        host = parse_fetchable(url).host
        self.explanation = (
            f"The gateway cannot fetch this app's metadata document from {host}. "
            f"If that lasts, its operator can {_REMEDY}."
        )


class Documents:
    def __init__(self, settings: ClientSettings, fetcher: Fetcher) -> None:
        self._enabled = settings.metadata_documents
        self._hosts = {host.lower() for host in settings.metadata_hosts}
        self._may_do_without = settings.registration != "off" and not self._hosts
        self._pinned = settings.pinned_documents
        self._fetcher = fetcher

    async def find(self, url: str) -> Client:
        if not self._enabled:
            raise invalid_client("Metadata documents are off here (clients.metadata_documents).")
        if url in self._pinned:
            return read_document(url, self._pinned[url], established=True)
        check_document_url(url)
        if not self.may_fetch(url):
            raise invalid_client("The client_id's host is not in clients.metadata_hosts.")
        try:
            document = await self._fetcher.fetch(url)
        except BadDocument as problem:
            raise invalid_client(f"The client's metadata document {problem}.") from None
        except Unavailable as failure:
            outage = DocumentUnreachable(url, failure)
            if not self._may_do_without:
                raise outage from None
            return Client(url, "document", SIGN_IN_GRANTS, THIRD_PARTY, outage=outage)
        return read_document(url, document, established=self._fetcher.is_kept(url))

    async def jwks_of(self, client: Client, *, recheck: bool) -> Mapping[str, Any]:
        if client.jwks_uri is None:
            return client.jwks or {}
        if client.id not in self._pinned and not self.may_fetch(client.jwks_uri):
            raise invalid_client("The gateway may not fetch the client's jwks_uri.")
        try:
            return await self._fetcher.fetch(client.jwks_uri, recheck=recheck)
        except BadDocument as problem:
            # The client still exists and still names these keys, so its grants should outlive this.
            raise Unavailable("client's metadata host", f"its JWKS {problem}") from None

    def may_fetch(self, url: str) -> bool:
        return self._enabled and (not self._hosts or parse_fetchable(url).host in self._hosts)

    def keep(self, client: Client) -> None:
        for url in filter(None, (client.id, client.jwks_uri)):
            self._fetcher.keep(url)


def check_document_url(url: str) -> None:
    try:
        uri = parse_fetchable(url)
    except BadUri as problem:
        raise invalid_client(f"The client_id {problem}.") from None
    if uri.path in ("", "/"):
        raise invalid_client("A client_id that is a URL must have a path.")


def read_document(url: str, document: dict[str, Any], *, established: bool) -> Client:
    if document.get("client_id") != url:
        raise invalid_client("The metadata document's client_id is not its own URL.")
    if document.get("client_secret"):
        raise invalid_client("A metadata document is public, and must not hold a client_secret.")
    try:
        metadata = read_metadata(document)
    except OAuthError as problem:
        raise invalid_client(f"The metadata document is not valid: {problem.description}") from None
    public = "none" in metadata.auth_methods
    if not (public or metadata.jwks or metadata.jwks_uri):
        raise invalid_client(
            "The metadata document must allow the method none, or private_key_jwt with its keys."
        )
    return Client(
        id=url,
        kind="document",
        grant_types=SIGN_IN_GRANTS,
        role=THIRD_PARTY,
        name=metadata.name,
        redirect_uris=metadata.redirect_uris,
        public=public,
        jwks=metadata.jwks,
        jwks_uri=metadata.jwks_uri,
        established=established,
    )
