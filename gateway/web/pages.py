"""The pages that people see: no script, nothing loaded from elsewhere, never in a frame."""

import base64
import hashlib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from aiohttp import web

from gateway.config.models.settings import Settings
from gateway.oauth.metadata import name_on_pages
from gateway.oauth.refusals import AccountRefused
from gateway.observe.logs import request_id
from gateway.policy.scopes import implied_by
from gateway.web.branding import logo_uri, palette
from gateway.web.lifetimes import offered_lifetimes
from gateway.web.paths import admin_path, has_approvals, home_path

if TYPE_CHECKING:
    from jinja2 import Environment

_TEMPLATES = Path(__file__).with_name("templates")


@dataclass(frozen=True, slots=True)
class _Scope:
    name: str
    description: str
    includes: tuple[str, ...]
    default: bool
    optional: bool
    implied: bool
    """A scope that cannot be unticked brings this one with it."""


class Pages:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        branding = settings.branding
        self._logo = logo_uri(branding.logo) if branding.logo else None
        self._style = (_TEMPLATES / "style.css").read_text("utf-8") + palette(branding.color)
        self._headers = _security_headers(self._style)

    def error(
        self, status: int, title: str, message: str, *, code: str | None = None
    ) -> web.Response:
        return self.render(
            "error.html",
            status,
            title=title,
            message=message,
            code=code,
            request_id=request_id.get() if status >= 400 else None,
        )

    def denied(self, refusal: AccountRefused) -> web.Response:
        return self.render(
            "denied.html",
            403,
            message=refusal.description,
            again_url=refusal.switch_url,
            back_url=refusal.back_url,
            request_id=request_id.get(),
        )

    def render(self, template: str, status: int, /, **values: object) -> web.Response:
        html = self._templates.get_template(template).render(values)
        return web.Response(
            status=status,
            body=html.encode(errors="replace"),
            content_type="text/html",
            charset="utf-8",
            headers=self._headers,
        )

    @cached_property
    def _templates(self) -> "Environment":
        import jinja2  # With the first page, to keep it out of start-up.

        templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_TEMPLATES),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            auto_reload=False,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        settings = self._settings
        templates.globals.update(
            settings=settings,
            logo=self._logo,
            style=self._style,
            home_url=settings.public_url + home_path(settings.servers),
            has_approvals=has_approvals(settings.servers),
            admin_url=settings.public_url + admin_path(settings.servers),
            lifetimes=offered_lifetimes(settings.personal_tokens),
        )
        templates.filters.update(
            plain=_plain,
            utc=_utc,
            described=self._description,
            as_choices=self._scopes,
            server_name=self._server_name,
        )
        return templates

    def _server_name(self, path_or_resource: str) -> str:
        """A grant can outlast its server's place in the settings."""
        path = path_or_resource.removeprefix(self._settings.public_url)
        return self._server_names.get(path, path_or_resource)

    @cached_property
    def _server_names(self) -> dict[str, str]:
        return {each.path: name_on_pages(self._settings, each) for each in self._settings.servers}

    def _description(self, scope: str) -> str:
        configured = self._settings.scopes.get(scope)
        return configured.description if configured and configured.description else scope

    def _scopes(self, names: Iterable[str]) -> list[_Scope]:
        configured = self._settings.scopes
        known = {name: configured[name] for name in names if name in configured}
        required = [name for name, scope in known.items() if not scope.optional]
        forced = implied_by(required, configured)
        return [
            _Scope(
                name=name,
                description=self._description(name),
                includes=tuple(other for other in implied_by([name], configured) if other != name),
                default=scope.default,
                optional=scope.optional,
                implied=name in forced,
            )
            for name, scope in known.items()
        ]


def _security_headers(style: str) -> dict[str, str]:
    # No `form-action`: Chromium applies it to the redirects after a form, to the provider and on
    # to an app's scheme. No Cross-Origin-Opener-Policy: a popup must still reach its opener.
    style_hash = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    return {
        "Content-Security-Policy": (
            f"default-src 'none'; style-src 'sha256-{style_hash}'; img-src data:; "
            "base-uri 'none'; frame-ancestors 'none'"
        ),
        "X-Frame-Options": "DENY",
        "Cache-Control": "no-store",
        "Referrer-Policy": "same-origin",  # `no-referrer` makes browsers post `Origin: null`.
        "X-Content-Type-Options": "nosniff",
    }


def _plain(text: str, limit: int | None = None) -> str:
    """Someone else's text, without the invisible characters that reorder or hide its neighbours."""
    spaced = " ".join(text.split())
    shown = "".join(char for char in spaced if unicodedata.category(char) not in ("Cc", "Cf"))
    return shown if limit is None or len(shown) <= limit else shown[: limit - 1] + "…"


def _utc(seconds: float) -> datetime:
    return datetime.fromtimestamp(int(seconds), UTC)
