"""Settings and values that use every part of the pages."""

from dataclasses import replace

from gateway.clients.client import ClientLabel
from gateway.config.models.settings import Settings
from gateway.identity import Permissions
from gateway.web.pages import Pages
from gateway.web.views import AppRow, TokenRow, Visitor

PUBLIC_URL = "https://mcp.example.com"
NOON = 1_790_078_400  # 22 September 2026

POLICY = {
    "scopes": {
        "notes:read": {"description": "Read your notes"},
        "notes:write": {
            "description": "Change your notes",
            "implies": ["notes:read"],
            "default": False,
        },
    },
    "services": {
        "calendar": {"label": "Calendar", "read": ["list_events"], "write": ["add_event"]},
        "mail": {"label": "Mail", "read": ["get_mail"], "write": ["send"], "default": "read"},
    },
    "restrictions": {"agent_ids": {"label": "Agents", "argument": "agent", "tools": ["ask"]}},
}


def settings(**changes):
    return Settings.model_validate(
        {
            "public_url": PUBLIC_URL,
            "provider": provider(),
            "servers": [{"name": "Notes", "url": "http://127.0.0.1:3000/mcp"}],
            **changes,
        }
    )


def provider(**changes):
    return {"issuer": "https://id.example.com/", "client_id": "a", "client_secret": "b", **changes}


class SamplePages(Pages):
    """Renders the values that the functions below return."""

    def consent(self, values):
        return self.render("consent.html", 200, **values)

    def connected_apps(self, values):
        return self.render("connected_apps.html", 200, **values)

    def personal_tokens(self, values):
        return self.render("personal_tokens.html", 200, **values)


def consent(
    *,
    client_name="Claude",
    verified=True,
    verified_host=None,
    destination="claude.ai",
    local=False,
    redirect_uri="https://claude.ai/api/mcp/auth_callback",
    oidc_scopes=(),
    request="sealed-request",
    **permissions,
):
    label = ClientLabel("key", client_name, verified, verified_host, destination, local, not local)
    return {
        "label": label,
        "redirect_uri": redirect_uri,
        "server": "Notes",
        "resource": f"{PUBLIC_URL}/mcp",
        "permissions": Permissions(**permissions),
        "oidc_scopes": oidc_scopes,
        "form_token": request,
    }


def apps(**changes):
    row = AppRow(
        client="client-key",
        name="Claude",
        destination="claude.ai",
        server="Notes",
        scopes=("notes:read", "notes:write"),
        approved_at=NOON,
        last_used_at=None,
        verified=True,
    )
    visitor = Visitor(user="user@example.com", csrf="csrf-1")
    return {"visitor": visitor, "rows": [replace(row, **changes)]}


def tokens(token_name="Nightly export", user="user@example.com", **changes):
    row = TokenRow(
        id="token-id",
        name=token_name,
        server="Notes",
        scopes=("notes:read",),
        created_at=NOON,
        expires_at=NOON + 30 * 86_400,
        last_used_at=NOON + 3600,
        is_suspended=False,
    )
    return {
        "visitor": Visitor(user=user, csrf="csrf-1"),
        "form_id": "",
        "rows": [row],
        "offered_scopes": ("notes:read", "notes:write"),
        "servers": (),
        "new_token": None,
        "new_token_resource": f"{PUBLIC_URL}/mcp",
        "problem": None,
        **changes,
    }
