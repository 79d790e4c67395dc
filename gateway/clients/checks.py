"""Finds at start the client settings that would otherwise fail at someone's sign-in."""

from collections.abc import Callable

from gateway.clients.documents import check_document_url, read_document
from gateway.clients.redirects import Pattern, RedirectPolicy, parse_redirect
from gateway.clients.static import static_client
from gateway.clients.uris import BadUri
from gateway.config.models.clients import StaticClient
from gateway.config.models.settings import Settings
from gateway.errors import OAuthError, OperatorError
from gateway.provider.jwts import parse_jwks
from gateway.provider.outbound import tls_context


def check_clients(settings: Settings) -> None:
    """Raises `OperatorError`. Uses no network."""
    tls_context(settings.clients.metadata_ca_file, "clients.metadata_ca_file")
    for index, pattern in enumerate(settings.clients.redirect_uris):
        _check_uri(f"clients.redirect_uris[{index}]", Pattern.parse, pattern)
    for index, entry in enumerate(settings.clients.static):
        _check_static(f"clients.static[{index}]", entry)
    policy = RedirectPolicy(settings.clients)
    for url, document in settings.clients.pinned_documents.items():
        try:
            check_document_url(url)
            policy.allowed_among(read_document(url, document, established=True).redirect_uris)
        except OAuthError as problem:
            raise OperatorError(f"clients.pinned_documents[{url}]: {problem.description}") from None


def _check_static(key: str, entry: StaticClient) -> None:
    for index, uri in enumerate(entry.redirect_uris):
        _check_uri(f"{key}.redirect_uris[{index}]", parse_redirect, uri)
    jwks = static_client(entry).jwks
    if jwks is not None and not parse_jwks(jwks):
        raise OperatorError(
            f"{key}.public_key: holds no usable public key; give a PEM public key or a JWKS "
            "(RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519), never the private key"
        )


def _check_uri(key: str, parse: Callable[[str], object], text: str) -> None:
    try:
        parse(text)
    except BadUri as problem:
        raise OperatorError(f"{key}: the URI {problem}") from None
