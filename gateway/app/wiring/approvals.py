"""Puts approvals together, for the calls that need them and for the pages that give them."""

from functools import cache

from gateway.app.resources import Resources
from gateway.app.wiring.grants import GrantParts
from gateway.approvals.approvals import Approvals
from gateway.approvals.requests import Requests
from gateway.approvals.rounds import Rounds
from gateway.config.models.servers import ServerSettings
from gateway.config.models.settings import Settings
from gateway.policy.decide import Policy
from gateway.policy.obligations import Approvers
from gateway.proxy.approval_step import ApprovalStep
from gateway.proxy.connection_step import ConnectionStep
from gateway.proxy.links import Links


def open_approvals(settings: Settings, resources: Resources, parts: GrantParts) -> Approvals:
    engine, vault = resources.store.engine, resources.keyring.vault

    @cache
    def policy_at(path: str) -> Policy | None:
        servers = (server for server in settings.servers if server.path == path)
        return next((Policy(settings, server) for server in servers), None)

    def approvers_of(path: str, tool: str) -> Approvers | None:
        return policy.approval_for(tool) if (policy := policy_at(path)) else None

    return Approvals(
        approvers_of=approvers_of,
        requests=Requests(engine, vault),
        rounds=Rounds(engine, vault),
        fingerprints=vault.mac("approved call"),
        engine=engine,
        grants=parts.grants,
        audit=resources.audit,
        clock=resources.clock,
    )


def approval_step(
    settings: Settings,
    server: ServerSettings,
    *,
    resources: Resources,
    parts: GrantParts,
    links: Links,
    connection: ConnectionStep | None,
) -> ApprovalStep:
    return ApprovalStep(
        public_url=settings.public_url,
        server_path=server.path,
        forward_query=server.forward_query,
        largest_reply=settings.limits.body,
        approvals=open_approvals(settings, resources, parts),
        links=links,
        connection=connection,
    )
