"""Whether `public_url` leads to this very gateway, on every path that clients use."""

import os
from dataclasses import dataclass

import aiohttp
from yarl import URL

from gateway.app import running_settings
from gateway.config.models.settings import Settings
from gateway.config.urls import is_loopback
from gateway.egress import FROM_ENVIRONMENT, proxy_for, unused_proxy_hint
from gateway.errors import OperatorError
from gateway.keys.keyring import Keyring
from gateway.keys.vault import Vault
from gateway.oauth.metadata import resource_metadata_url
from gateway.provider.jwts import Claims, json_object, text
from gateway.provider.outbound import read_capped
from gateway.setup.doctor.findings import Area, listed, quoted

CHECKS = ("reachable", "identity", "routes", "settings")

_MAX_DOCUMENT_BYTES = 256 * 1024
_MISROUTED = (
    "Have the proxy send that path to the gateway, never to the MCP server, and pass "
    "WWW-Authenticate back."
)
_NOT_LOADED = (
    "If the server is new, the gateway has not loaded it: look for settings.refused in its log. "
    "Otherwise have the proxy send that path to the gateway, never to the MCP server."
)


@dataclass(frozen=True, slots=True)
class _Answer:
    status: int
    challenge: str
    document: Claims


async def check_public_url(
    area: Area, settings: Settings, key_ids: frozenset[str] | None, keyring: Keyring | None
) -> None:
    listen = settings.listen
    route_it = (
        f"Start the gateway, and have DNS and any proxy send every path under "
        f"{settings.public_url} to {listen.host} port {listen.port}, with no redirect or sign-in."
    )
    # NO_PROXY says whether the gateway is outside. A proxy's URL says nothing of that.
    proxy = settings.provider.proxy
    follows_variables = proxy is not None and proxy.get_secret_value() == FROM_ENVIRONMENT
    is_remote = not is_loopback(URL(settings.public_url).host or "")
    via = proxy_for(proxy, settings.public_url) if follows_variables and is_remote else None
    if is_remote and (hint := unused_proxy_hint(proxy, settings.public_url, "provider.proxy")):
        route_it = f"{route_it} {hint}"
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(), proxy=via) as http:
        async with area.checking("reachable", route_it):
            await _reachable(area, settings, http, route_it)
        if area.failed("reachable"):
            return
        if key_ids is None:
            area.skip("identity", "Depends on store.reachable.")
        else:
            async with area.checking("identity", route_it):
                _identity(area, await _published_key_ids(settings, http), key_ids)
        async with area.checking("routes", route_it):
            await _routes(area, settings, http)
        if keyring is None:
            area.skip("settings", "Depends on store.secret_key.")
        elif not area.failed("identity"):
            async with area.checking("settings", route_it):
                await _settings(area, settings, http, keyring.vault)


async def _reachable(
    area: Area, settings: Settings, http: aiohttp.ClientSession, route_it: str
) -> None:
    url = f"{settings.public_url}/.well-known/oauth-authorization-server"
    answer = await _get(http, url)
    issuer = text(answer.document, "issuer")
    if issuer is None:
        area.fault("reachable", f"{url} answers {answer.status}, with no metadata.", route_it)
    elif issuer != settings.public_url:
        area.fault(
            "reachable",
            f"What answers at {settings.public_url} calls itself {quoted(issuer)}.",
            "Clients refuse that. If it is this gateway, restart it with these settings.",
        )
    else:
        area.ok("reachable", f"A gateway answers at {settings.public_url}")


async def _published_key_ids(settings: Settings, http: aiohttp.ClientSession) -> set[str | None]:
    url = f"{settings.public_url}/.well-known/jwks.json"
    answer = await _get(http, url)
    keys = answer.document.get("keys")
    if not isinstance(keys, list):
        raise OperatorError(f"{url} answers {answer.status}, with no keys.")
    return {text(key, "kid") for key in keys if isinstance(key, dict)}


def _identity(area: Area, published: set[str | None], stored: frozenset[str]) -> None:
    # One in common is enough: ids are random, and a rotation may fall between the two reads.
    if published & stored:
        area.ok("identity", "It is this one: it publishes the store's signing key.")
    else:
        area.fault(
            "identity",
            "It is another gateway: none of the keys that it publishes is in this store.",
            "Point public_url's DNS or proxy at this gateway. If it is the right one, run doctor "
            "where that gateway runs, with the same `store`.",
        )


async def _routes(area: Area, settings: Settings, http: aiohttp.ClientSession) -> None:
    """A proxy that sends a server's path straight to the server leaves it open to anyone."""
    for server in settings.servers:
        url = settings.resource_of(server)
        answer = await _get(http, url, read=False)
        own = f'resource_metadata="{resource_metadata_url(settings, server)}"'
        if answer.status != 401 or own not in answer.challenge:
            area.fault(
                "routes",
                f"With no token, {url} answers {answer.status}, without the gateway's challenge.",
                _NOT_LOADED if answer.status == 404 else _MISROUTED,
            )
    if not area.failed("routes"):
        paths = listed([server.path for server in settings.servers])
        area.ok("routes", f"A call with no token is asked to sign in: {paths}")


async def _settings(
    area: Area, settings: Settings, http: aiohttp.ClientSession, vault: Vault
) -> None:
    url = settings.public_url + running_settings.PATH
    answer = await _get(http, url, token=running_settings.doctors_token(vault))
    running, ours = answer.document.get("digests"), running_settings.digests(settings, vault)
    if not isinstance(running, dict):
        area.warn(
            "settings",
            f"The gateway does not say which settings it runs with: {url} answers {answer.status}.",
            "If it is an older release, restart it. Otherwise have the proxy pass that path on.",
        )
    elif keys := sorted(key for key in ours | running if ours.get(key) != running.get(key)):
        area.warn(
            "settings",
            f"The running gateway's settings differ from these in: {listed(keys)}.",
            "Restart it. Its log says if it refused a reload (settings.refused), or if a key "
            "waits for a restart (settings.need_restart).",
            {"keys": keys},
        )
    else:
        area.ok("settings", "It runs with these settings.")


async def _get(
    http: aiohttp.ClientSession, url: str, *, read: bool = True, token: str | None = None
) -> _Answer:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        async with http.get(url, headers=headers, allow_redirects=False) as response:
            body = await read_capped(response, _MAX_DOCUMENT_BYTES) if read else None
    except aiohttp.ClientConnectorCertificateError as error:
        reason = getattr(error.certificate_error, "verify_message", "not trusted")
        raise OperatorError(
            f"The certificate of {error.host} is refused ({reason.rstrip('.')}). Serve a current "
            "one for that name, with its chain. For a private authority, set SSL_CERT_FILE."
        ) from None
    except (aiohttp.ClientError, OSError) as error:
        raise OperatorError(f"{url} cannot be reached ({_cause(error)}).") from None
    challenge = response.headers.get("WWW-Authenticate", "")
    document = json_object(body) if body and response.status == 200 else None
    return _Answer(response.status, challenge, document or {})


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return f"DNS does not know {error.host}"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return type(error).__name__
