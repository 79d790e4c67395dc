"""What every route other than an MCP server's has in common: methods, limits, CORS and errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import structlog
from aiohttp import web

from gateway.clients.documents import DocumentUnreachable
from gateway.config.models.operations import LimitSettings
from gateway.config.values import Rate
from gateway.errors import InvalidToken, OAuthError, RateLimited, Unavailable
from gateway.http.addresses import Addresses
from gateway.http.cors import Cors
from gateway.http.replies import challenge, oauth_error
from gateway.http.router import Handler
from gateway.oauth.refusals import AccountRefused
from gateway.observe.audit import Audit
from gateway.observe.metrics import Metrics
from gateway.observe.throttle import Throttle
from gateway.store.limiter import Limiter
from gateway.web.pages import Pages

log = structlog.get_logger()

_TITLES = {
    "access_denied": "You don't have access",
    "invalid_client": "This app is not known here",
    "invalid_redirect_uri": "This app is not allowed here",
    "not_found": "There is nothing here",
    "server_error": "Sign-in did not work",
    "temporarily_unavailable": "Try again in a moment",
}


@dataclass(frozen=True, slots=True)
class _Failure:
    error: OAuthError
    headers: Mapping[str, str]


@dataclass(frozen=True)
class Endpoints:
    limits: LimitSettings
    limiter: Limiter
    addresses: Addresses
    cors: Cors
    pages: Pages
    audit: Audit
    metrics: Metrics
    throttle: Throttle = field(default_factory=Throttle)

    def api(self, name: str, rate: Rate | None, **methods: Handler) -> Handler:
        """Answers in JSON. It reads no cookie, so any origin may call it."""

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            if request.method == "OPTIONS":
                return self.cors.preflight(request)
            response = await self._attempt(name, rate, methods, request)
            if isinstance(response, _Failure):
                error = response.error
                response = oauth_error(
                    error.code, error.description, error.status, response.headers
                )
            response.headers.update(self.cors.headers(request.headers.get("Origin", "")))
            return response

        return handle

    def page(self, name: str, **methods: Handler) -> Handler:
        """Answers in HTML, and gets no CORS."""

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            response = await self._attempt(name, self.limits.anonymous, methods, request)
            if not isinstance(response, _Failure):
                return response
            error = response.error
            if isinstance(error, AccountRefused):
                return self.pages.denied(error)
            title = _TITLES.get(error.code, "This request cannot go on")
            page = self.pages.error(error.status, title, error.description, code=error.code)
            page.headers.update(response.headers)
            return page

        return handle

    def giving_access(self, handler: Handler) -> Handler:
        """Under `audit.required`, no access is given off the record. Ending it never waits."""

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            self.audit.require_working()
            return await handler(request)

        return handle

    async def not_found(self, request: web.BaseRequest) -> web.Response:
        if request.method == "OPTIONS":
            return self.cors.preflight(request)
        headers = self.cors.headers(request.headers.get("Origin", ""))
        return oauth_error("not_found", "There is nothing at this path.", 404, headers)

    async def _attempt(
        self, name: str, rate: Rate | None, methods: Mapping[str, Handler], request: web.BaseRequest
    ) -> web.StreamResponse | _Failure:
        handler = methods.get(request.method)
        if handler is None:
            allowed = ", ".join(methods)
            return _Failure(
                OAuthError("invalid_request", f"Use {allowed}.", status=405), {"Allow": allowed}
            )
        try:
            await self.limiter.take_anonymous(name, self.addresses.of(request), rate)
            return await handler(request)
        except OAuthError as error:
            return self._refused(name, error, request)
        except InvalidToken as error:
            refusal = OAuthError(
                "invalid_token", "The access token is not valid.", status=401, cause=str(error)
            )
            return self._refused(name, refusal, request)
        except RateLimited as error:
            return _try_later(429, "Too many requests.", error.retry_after)
        except Unavailable as error:
            if self.throttle.allows("request.failed"):
                log.warning("request.failed", route=name, part=error.part, cause=error.cause)
            self.metrics.outage(error.part)
            why = f"The {error.part} is unavailable."
            if isinstance(error, DocumentUnreachable):
                why = error.explanation
            return _try_later(503, why, error.retry_after)

    def _refused(self, name: str, error: OAuthError, request: web.BaseRequest) -> _Failure:
        if self.throttle.allows("request.refused", error.user):
            log.info("request.refused", route=name, error=error.code, reason=error.cause)
        self.audit.record(
            "oauth.refused",
            route=name,
            user=error.user,
            client=error.client,
            decision="deny",
            error=error.code,
            reason=error.cause,
            status=error.status,
        )
        if error.code in ("invalid_token", "insufficient_scope"):
            was_sent = "Authorization" in request.headers
            return _Failure(error, challenge(error=error.code if was_sent else None))
        if error.status == 401 and request.headers.get("Authorization", "")[:5].lower() == "basic":
            return _Failure(error, {"WWW-Authenticate": 'Basic realm="oauth"'})  # RFC 6749 5.2
        return _Failure(error, {})


def _try_later(status: int, why: str, seconds: int) -> _Failure:
    error = OAuthError(
        "temporarily_unavailable", f"{why} Try again in {seconds} seconds.", status=status
    )
    return _Failure(error, {"Retry-After": str(seconds)})
