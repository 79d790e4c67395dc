"""Puts together the endpoint of each MCP server."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.app.resources import Resources
from gateway.app.wiring.approvals import approval_step
from gateway.app.wiring.grants import GrantParts
from gateway.app.wiring.upstream import connection_step, upstream
from gateway.backend.protocol import Backend
from gateway.config.models.servers import ServerSettings
from gateway.config.models.settings import Settings
from gateway.grants.last_use import LastUse
from gateway.grants.revocations import RecentRevocations
from gateway.http.cors import Cors
from gateway.oauth.metadata import resource_metadata_url
from gateway.observe.tracing import Tracing
from gateway.policy.decide import Policy
from gateway.proxy.call import McpEndpoint
from gateway.proxy.call_errors import CallErrors
from gateway.proxy.callers import Callers
from gateway.proxy.cookies import ServerCookies
from gateway.proxy.decision_point import DecisionPoint, DecisionPointConnections
from gateway.proxy.headers import Sessions
from gateway.proxy.held_replies import HeldReplies
from gateway.proxy.links import Links
from gateway.proxy.obligations import Obligations
from gateway.proxy.open_calls import OpenCalls
from gateway.proxy.recorder import Recorder
from gateway.proxy.tool_names import ToolNames
from gateway.proxy.uploads import Uploads
from gateway.proxy.watcher import Watcher


@dataclass(frozen=True)
class Traffic:
    """What calls under way depend on. Like `Resources`, it lasts through a reload."""

    backends: Mapping[str, Backend]
    revocations: RecentRevocations
    last_use: LastUse
    open_calls: OpenCalls
    watcher: Watcher
    decision_point: DecisionPointConnections
    tracing: Tracing | None
    uploads: Uploads = field(default_factory=Uploads)
    held_replies: HeldReplies = field(default_factory=HeldReplies)


def mcp_endpoint(
    settings: Settings,
    server: ServerSettings,
    *,
    resources: Resources,
    traffic: Traffic,
    parts: GrantParts,
    cors: Cors,
) -> McpEndpoint:
    resource, metadata_url = settings.resource_of(server), resource_metadata_url(settings, server)
    audit, metrics, clock = resources.audit, resources.metrics, resources.clock
    policy, backend, engine = (
        Policy(settings, server),
        traffic.backends[server.path],
        resources.store.engine,
    )
    links = Links(resource, engine, clock)
    connection = connection_step(
        settings, server, resources=resources, connections=parts.connections, links=links
    )
    shows_links = server.needs_connection or any(rule.approval is not None for rule in server.rules)
    asks = settings.decision_point if any(rule.ask for rule in server.rules) else None
    obligations = Obligations(
        limiter=resources.limiter,
        decision_point=DecisionPoint(
            asks, server_path=server.path, connections=traffic.decision_point
        )
        if asks
        else None,
        approvals=approval_step(
            settings, server, resources=resources, parts=parts, links=links, connection=connection
        ),
    )
    return McpEndpoint(
        path=server.path,
        limits=settings.limits,
        filters_replies=policy.filters or server.access is not None,
        cors=cors,
        callers=Callers(
            server=server,
            bearers=parts.bearers,
            policy=policy,
            revocations=traffic.revocations,
            last_use=traffic.last_use,
            audit=audit,
            clock=clock,
        ),
        limiter=resources.limiter,
        links=links if shows_links else None,
        connection=connection,
        obligations=obligations,
        tool_names=ToolNames(server.path, metrics) if settings.metrics.listen else None,
        sessions=Sessions(resources.keyring.vault.mac("mcp session"), resource),
        cookies=ServerCookies(
            resource, set(map(settings.resource_of, settings.servers)) - {resource}
        ),
        backend=backend,
        upstream=upstream(
            settings,
            server,
            resources=resources,
            parts=parts,
            backend=backend,
            connection=connection,
        ),
        open_calls=traffic.open_calls,
        watcher=traffic.watcher,
        uploads=traffic.uploads,
        held_replies=traffic.held_replies,
        errors=CallErrors(
            server_path=server.path,
            metadata_url=metadata_url,
            default_scopes=parts.scopes.at(server).defaults,
            refuses_with_result=server.refuse_with == "result",
            audit=audit,
            metrics=metrics,
        ),
        recorder=Recorder(audit=audit, metrics=metrics, argument_globs=settings.audit.arguments),
        audit=audit,
        metrics=metrics,
        tracing=traffic.tracing,
    )
