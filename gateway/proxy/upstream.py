"""The forward step: a call goes to the server with its credentials, which it may refuse."""

from dataclasses import dataclass
from typing import Protocol

from multidict import CIMultiDict

from gateway.backend.protocol import Backend, BackendError, BackendRequest, Reply
from gateway.errors import InvalidToken
from gateway.http.challenges import bearer_challenge
from gateway.proxy.callers import CachedCaller
from gateway.proxy.challenges import Challenges
from gateway.proxy.open_call import Call
from gateway.proxy.server_credentials import NoServerToken, ServerCredentials


class Upstream(Protocol):
    async def send(self, call: Call, headers: CIMultiDict[str]) -> Reply:
        """A reply that is fit to pass on. The caller closes it."""


@dataclass(frozen=True)
class OwnUpstream:
    """A server that trusts the gateway or the provider: `auth: identity`, `forward`, `exchange`."""

    backend: Backend
    credentials: ServerCredentials
    challenges: Challenges

    async def send(self, call: Call, headers: CIMultiDict[str]) -> Reply:
        cached = call.cached
        request = call.to_server(headers, await self.credentials.of(cached))
        reply = await self.backend.send(request)
        if reply.status < 300:
            if self.challenges.outstanding:
                self.challenges.note_success(cached, call.body)
            return reply
        if self.credentials.server.auth != "identity":
            reply = await self._after_refusal(cached, request, reply)
        return checked(reply)

    async def _after_refusal(
        self, cached: CachedCaller, request: BackendRequest, reply: Reply
    ) -> Reply:
        if reply.status == 401:
            reply.close()
            if renewed := await self.credentials.replace(cached, request.credentials):
                request.credentials = renewed
                reply = await self.backend.send(request)
        if reply.status == 401:
            reply.close()
            self.credentials.forget(cached)
            if await self.challenges.allows(cached, request.body):
                user, grant = cached.caller.identity.subject, cached.caller.grant_id
                cause = "the server refused the provider's token behind it"
                raise InvalidToken(cause, user=user, grant=grant)
        if (needed := scopes_demanded(reply)) is not None:
            self.credentials.forget(cached)
            step_up = cached.policy.step_up_to(needed)
            is_new = step_up and await self.challenges.allows(cached, request.body, step_up)
            raise NoServerToken(lacking(needed), step_up if is_new else ())
        return reply


def scopes_demanded(reply: Reply) -> tuple[str, ...] | None:
    """What an `insufficient_scope` challenge names. Such a reply is closed; any other is not."""
    if reply.status != 403:
        return None
    challenge = bearer_challenge(reply.headers.getall("www-authenticate", ()))
    if challenge.error != "insufficient_scope":
        return None
    reply.close()
    return challenge.scopes


def lacking(scopes: tuple[str, ...]) -> str:
    names = f": {' '.join(scopes)}" if scopes else ""
    return f"The MCP server needs scopes that this call's token does not have{names}."


def checked(reply: Reply) -> Reply:
    """Refuse the replies that a client would take for the gateway's own."""
    if reply.status in (401, 407):  # It would sign in again, and again.
        reply.close()
        raise BackendError(
            "The MCP server refused the gateway's credentials. Signing in again will not help.",
            f"it answered {reply.status}; check this server's `auth` and `headers`",
        )
    if 300 <= reply.status < 400:
        reply.close()
        raise BackendError(
            "The MCP server answered with a redirect.",
            f"it answered {reply.status}; check this server's `url`, and its trailing slash",
        )
    return reply
