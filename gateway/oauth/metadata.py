"""The documents by which clients discover the gateway. Each says only what is switched on."""

from typing import Any

from gateway.clients.authentication import ASSERTION_ALGORITHMS, AUTH_METHODS
from gateway.clients.client import SIGN_IN_GRANTS
from gateway.config.models.clients import JWT_BEARER
from gateway.config.models.policy import OIDC_SCOPES
from gateway.config.models.servers import ServerSettings
from gateway.config.models.settings import Settings
from gateway.keys.keyring import ALGORITHM
from gateway.policy.scopes import Scopes

_ID_JAG_PROFILE = "urn:ietf:params:oauth:grant-profile:id-jag"


def resource_metadata_url(settings: Settings, server: ServerSettings) -> str:
    # Beneath `public_url` even if that has a path, since nothing else may be routed here.
    return f"{settings.public_url}/.well-known/oauth-protected-resource{server.path}"


def server_name(settings: Settings, server: ServerSettings) -> str:
    return server.name or settings.branding.name


def name_on_pages(settings: Settings, server: ServerSettings) -> str:
    """Several servers with no name are told apart by their paths."""
    return server.name or (settings.branding.name if len(settings.servers) == 1 else server.path)


def server_at(settings: Settings, resource: str) -> ServerSettings | None:
    """A grant can outlast its server's place in the settings."""
    return next((each for each in settings.servers if settings.resource_of(each) == resource), None)


def resource_name(settings: Settings, resource: str) -> str:
    server = server_at(settings, resource)
    return name_on_pages(settings, server) if server else resource


def grant_types(settings: Settings) -> list[str]:
    in_use = {name for client in settings.clients.static for name in client.grant_types}
    browserless = [name for name in ("client_credentials", JWT_BEARER) if name in in_use]
    return [*SIGN_IN_GRANTS, *browserless]


def protected_resource(
    settings: Settings, scopes: Scopes, server: ServerSettings
) -> dict[str, Any]:
    """RFC 9728."""
    return _present(
        resource=settings.resource_of(server),
        authorization_servers=[settings.public_url],
        bearer_methods_supported=["header"],
        scopes_supported=_scopes_to_ask_for(settings, scopes.at(server)),
        resource_name=server_name(settings, server),
        resource_documentation=server.documentation_url,
    )


def authorization_server(settings: Settings, scopes: Scopes) -> dict[str, Any]:
    """RFC 8414 and OIDC discovery, in one document."""
    base, clients, grants = settings.public_url, settings.clients, grant_types(settings)
    return _present(
        issuer=base,
        authorization_endpoint=f"{base}/oauth/authorize",
        token_endpoint=f"{base}/oauth/token",
        registration_endpoint=None if clients.registration == "off" else f"{base}/oauth/register",
        revocation_endpoint=f"{base}/oauth/revoke",
        userinfo_endpoint=f"{base}/oauth/userinfo",
        jwks_uri=f"{base}/.well-known/jwks.json",
        service_documentation=settings.documentation_url,
        scopes_supported=[*scopes.advertised, *OIDC_SCOPES],
        response_types_supported=["code"],
        response_modes_supported=["query"],
        grant_types_supported=grants,
        authorization_grant_profiles_supported=[_ID_JAG_PROFILE] if JWT_BEARER in grants else None,
        code_challenge_methods_supported=["S256"],
        token_endpoint_auth_methods_supported=list(AUTH_METHODS),
        token_endpoint_auth_signing_alg_values_supported=list(ASSERTION_ALGORITHMS),
        revocation_endpoint_auth_methods_supported=list(AUTH_METHODS),
        revocation_endpoint_auth_signing_alg_values_supported=list(ASSERTION_ALGORITHMS),
        authorization_response_iss_parameter_supported=clients.advertise_iss or None,
        client_id_metadata_document_supported=clients.metadata_documents or None,
        subject_types_supported=["public"],
        id_token_signing_alg_values_supported=[ALGORITHM],
        claims_supported=["iss", "sub", "aud", "exp", "iat", "email", "email_verified", "name"],
        request_uri_parameter_supported=False,  # OIDC takes its absence for true
    )


def own_client(settings: Settings) -> dict[str, Any]:
    """The gateway as the provider's client."""
    return _present(
        client_id=settings.provider.client_id,
        client_name=settings.branding.name,
        client_uri=settings.public_url,
        redirect_uris=[settings.callback_url],
        grant_types=list(SIGN_IN_GRANTS),
        response_types=["code"],
        scope=" ".join(settings.provider.scopes),
    )


def server_list(settings: Settings) -> dict[str, Any]:
    return {
        "servers": [
            {"name": server_name(settings, server), "url": settings.resource_of(server)}
            for server in settings.servers
        ]
    }


def _scopes_to_ask_for(settings: Settings, scopes: Scopes) -> list[str]:
    """Clients ask for just these. With none to list, `openid` is the one that adds no right."""
    needed = ["offline_access"] if settings.tokens.refresh_needs_offline_access else []
    return list(scopes.advertised) or ["openid", *needed]


def _present(**members: Any) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value not in (None, [])}
