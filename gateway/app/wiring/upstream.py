"""Chooses the forward step of a server, by its `auth`."""

from urllib.parse import urlencode

from gateway.app.resources import Resources
from gateway.app.wiring.connections import server_visits
from gateway.app.wiring.grants import GrantParts
from gateway.backend.protocol import Backend
from gateway.config.models.connections import KeySettings
from gateway.config.models.servers import ServerSettings
from gateway.config.models.settings import Settings
from gateway.connected.connections import PAGE, Connections, name_of
from gateway.connected.renewal import Renewal
from gateway.proxy.challenges import Challenges
from gateway.proxy.connected_upstream import ConnectedUpstream
from gateway.proxy.connection_step import ConnectionStep
from gateway.proxy.links import Link, Links
from gateway.proxy.server_credentials import ServerCredentials
from gateway.proxy.upstream import OwnUpstream, Upstream


def upstream(
    settings: Settings,
    server: ServerSettings,
    *,
    resources: Resources,
    parts: GrantParts,
    backend: Backend,
    connection: ConnectionStep | None,
) -> Upstream:
    resource, engine, clock = settings.resource_of(server), resources.store.engine, resources.clock
    if connection is None:
        credentials = ServerCredentials(
            server=server,
            resource=resource,
            issuer=parts.issuer,
            sessions=parts.sessions,
            provider=resources.provider,
            clock=clock,
        )
        challenges = Challenges(resource, engine, resources.background, clock)
        return OwnUpstream(backend=backend, credentials=credentials, challenges=challenges)
    return ConnectedUpstream(
        server=server,
        resource=resource,
        backend=backend,
        connections=parts.connections,
        step=connection,
        issuer=parts.issuer,
        key=(server.key or KeySettings()) if server.auth == "key" else None,
    )


def connection_step(
    settings: Settings,
    server: ServerSettings,
    *,
    resources: Resources,
    connections: Connections,
    links: Links,
) -> ConnectionStep | None:
    if not server.needs_connection:
        return None
    visits = server_visits(settings, server, resources, connections)
    return ConnectionStep(
        server=server,
        link=Link(
            name="connection",
            url=f"{settings.public_url}{PAGE}?{urlencode({'server': server.path}, safe='/')}",
            message=f"To go on, connect your own account at {name_of(server)}.",
        ),
        connections=connections,
        renewal=Renewal(server, connections, visits.endpoint, visits.registrations),
        links=links,
    )
