"""One MCP server, reached the way that the gateway reaches it."""

import asyncio
import os
import shutil
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from multidict import CIMultiDict
from yarl import URL

from gateway.backend.http.pool import HttpBackend
from gateway.backend.http.refusals import MISDIRECTED, host_remedy
from gateway.backend.opening import open_backend
from gateway.backend.protocol import Backend, BackendError, BackendRequest, Credentials
from gateway.config.models.servers import ServerSettings
from gateway.egress import unused_proxy_hint
from gateway.errors import OperatorError
from gateway.jsonrpc import METHOD_NOT_FOUND
from gateway.setup.corrections import Correction, find_correction
from gateway.setup.doctor.findings import Area, counted, listed, quoted
from gateway.setup.doctor.mcp_client import FAILURES, NAME, BadReply, Failure, McpClient, Refused
from gateway.setup.doctor.rules import check_arguments, check_rules

T = TypeVar("T")

CHECKS = ("reachable", "tools", "rules", "coverage")

_Tools = dict[str, object]
_ENDPOINT = (
    "Set `url` to its Streamable HTTP endpoint, such as /mcp. "
    "For the older kind, such as /sse, add `transport: sse`."
)
_REFUSALS = (
    "A refused tool call gets 403, which ends a Python SDK 1.x client's session. "
    "To keep the session, write `refuse_with: result`."
)


@dataclass(frozen=True, slots=True, repr=False)
class Proofs:
    """What the gateway would send, as far as doctor has it."""

    assertion: str | None
    token: str | None


@dataclass(repr=False)
class ServerCheck:
    area: Area
    server: ServerSettings
    proofs: Proofs
    stderr: Sequence[str]
    """Comes to hold the last lines that a stdio server wrote there."""
    _detour: str = ""

    async def run(self) -> None:
        try:
            backend = open_backend(self.server)
        except OperatorError as error:
            self.area.fault("reachable", f"{error}.", "Correct that setting.")
            return
        client = McpClient(backend, self._credentials())
        try:
            revisions, tools = await self._converse(client, backend)
        finally:
            await backend.close()  # Only then has a process's last output been read.
        if isinstance(revisions, FAILURES):
            await self._report_unreached(revisions)
            return
        self.area.ok("reachable", f"{self._place()} speaks {_eras(*revisions)}.{self._detour}")
        if isinstance(tools, FAILURES):
            self._report("tools", tools)
            return
        self.area.ok(
            "tools", f"{counted(len(tools), 'tool')}.", {"tools": [*tools]} if tools else {}
        )
        check_rules(self.area, self.server, [*tools])
        check_arguments(self.area, self.server, tools)
        if self.server.rules and "refuse_with" not in self.server.model_fields_set:
            self.area.ok("refusals", _REFUSALS)

    def _credentials(self) -> Credentials:
        server, proofs = self.server, self.proofs
        if server.needs_connection and not server.identity_headers:
            return Credentials(NAME, ())
        headers = {
            "X-Auth-Subject": NAME,
            "X-Auth-Client": NAME,
            "X-Auth-Assertion": proofs.assertion,
            "Authorization": proofs.token and f"Bearer {proofs.token}",
        }
        return Credentials(NAME, tuple((name, value) for name, value in headers.items() if value))

    async def _converse(
        self, client: McpClient, backend: Backend
    ) -> tuple[tuple[Sequence[str], Sequence[str]] | Failure, _Tools | Failure]:
        """The revisions that it speaks with a session and without, and its tools."""
        old = await self._attempt(client.initialize())
        self._note_detour(backend)
        if isinstance(old, TimeoutError):
            return old, old
        if isinstance(old, FAILURES):
            new = await self._attempt(client.discover())
            if isinstance(new, FAILURES):
                return old, old
            return ((), new), await self._attempt(_tools_of(client))
        tools = await self._attempt(_tools_of(client))
        await self._attempt(client.end_session())
        new = await self._attempt(client.discover())
        return (old, () if isinstance(new, FAILURES) else new), tools

    async def _attempt(self, step: Awaitable[T]) -> T | Failure:
        try:
            async with asyncio.timeout(self.area.deadline):
                return await step
        except FAILURES as failure:
            return failure

    def _note_detour(self, backend: Backend) -> None:
        if isinstance(backend, HttpBackend):
            request = BackendRequest("POST", CIMultiDict(), b"", self._credentials())
            path = URL(backend.targets.first(request), encoded=True).path
            if path != URL(self.server.url or "").path:
                line = self._to_write(Correction(path))
                self._detour = (
                    f" It redirects, which the gateway follows. To go direct, write {line}"
                )

    async def _report_unreached(self, failure: Failure) -> None:
        server, deadline = self.server, self.area.deadline
        correction = await find_correction(server, failure, self._credentials(), deadline)
        if correction is None:
            self._report("reachable", failure)
        else:
            summary = f"{self._place()}: {self._explain(failure)[0]}"
            self.area.fault("reachable", summary, f"It answers with {self._to_write(correction)}")

    def _to_write(self, correction: Correction) -> str:
        url = correction.url(self.server)
        lines = [f"url: {url.with_query(None)}"] if correction.path else []
        settings = " and ".join(f"`{line}`" for line in (*lines, *correction.lines()))
        return f"{settings}, keeping the query." if lines and url.query else f"{settings}."

    def _report(self, check: str, failure: Failure) -> None:
        if isinstance(failure, Refused) and failure.status in (401, 403):
            self._report_denial(check, failure)
            return
        details = {"stderr": list(self.stderr)} if self.stderr else {}
        summary, remedy = self._explain(failure)
        key = self.server.key
        if key and key.env and shutil.which(self.server.command[0]):
            remedy = f"It may only lack {key.env}, which doctor cannot give it. {remedy}"
            self.area.warn(check, f"{self._place()}: {summary}", remedy, details)
        else:
            self.area.fault(check, f"{self._place()}: {summary}", remedy, details)

    def _explain(self, failure: Failure) -> tuple[str, str]:
        server = self.server
        if server.command:
            start_it = "Run `command` by hand. It inherits few variables: put its own in `env`."
        else:
            start_it = "Start the server, or correct `url`, `socket` or `ca_file`."
        read_its_log = "The server's own log has the reason."
        match failure:
            case TimeoutError():
                summary = f"No answer in {self.area.deadline:g} seconds."
                hint = unused_proxy_hint(server.proxy, server.url or "https://any.invalid")
                return summary, f"{start_it} If it is only slow, raise --timeout. {hint}".strip()
            case BackendError() if server.command or failure.__cause__:
                return _plainly(failure), f"{start_it} {failure.hint}".strip()
            case BackendError():
                return _plainly(failure), failure.hint or read_its_log
            case BadReply():
                usual = read_its_log if server.command else _ENDPOINT
                return str(failure), failure.remedy or usual
            case Refused() if failure.status == MISDIRECTED:
                return self._said(failure), host_remedy(server)
            case Refused():
                is_elsewhere = 300 <= failure.status < 400 or failure.status in (404, 405)
                return self._said(failure), _ENDPOINT if is_elsewhere else read_its_log

    def _report_denial(self, check: str, failure: Refused) -> None:
        server, proofs, said = self.server, self.proofs, self._said(failure)
        if server.needs_connection:
            self.area.ok(check, f"{self._place()} answers, and asks for a user's own credential.")
            self.area.skip_rest("Needs a user's own credential, which doctor never uses.")
        elif server.auth != "identity" and proofs.token is None:
            summary = f"{said} With `auth: {server.auth}` it gets a user's token; doctor has none."
            self.area.warn(check, summary, "Run doctor --login, as a user who is admitted.")
        elif server.auth != "identity":
            setting = "exchange.audience" if server.exchange else "provider.audience"
            remedy = f"Have the server trust the provider's issuer, and the audience in {setting}."
            self.area.fault(check, f"{said} It refuses this user's token.", remedy)
        else:
            remedy = (
                "Correct the credential in `headers`."
                if server.headers
                else "Turn its own sign-in off, put its API key in `headers`, or pass it the "
                "user's token with `auth: forward`."
            )
            if proofs.assertion is None:
                remedy += " If it verifies X-Auth-Assertion, doctor needs the store's keys first."
            self.area.fault(check, f"{said} It wants a credential that it did not get.", remedy)

    def _said(self, failure: Refused) -> str:
        if not failure.error:
            return f"It answers {failure.method} with {failure.status}."
        fixed = [*self.server.headers.values(), *self.server.env.values()]
        values = [value.get_secret_value() for value in fixed]
        # The key of `Bearer KEY` may come back without its scheme.
        sent = [self.proofs.token, *values, *(value.rpartition(" ")[2] for value in values)]
        words = quoted(failure.error.get("message"), sent)
        status = "the error" if failure.status == 200 else f"{failure.status},"
        return f"It answers {failure.method} with {status} {words}."

    def _place(self) -> str:
        # A query or an argument may hold a key.
        server = self.server
        if server.command:
            return f"{server.command[0]} (stdio)"
        return str(server.socket or (server.url or "").partition("?")[0])


async def _tools_of(client: McpClient) -> _Tools:
    try:
        return await client.tools()
    except Refused as refusal:
        if refusal.error.get("code") == METHOD_NOT_FOUND:  # It has only prompts or resources.
            return {}
        raise


def _plainly(failure: BackendError) -> str:
    error, cause = failure.__cause__, failure.fault
    if isinstance(error, ConnectionError | FileNotFoundError | PermissionError) and error.errno:
        cause = os.strerror(error.errno).lower()
    return cause if cause == str(failure) else f"{str(failure).rstrip('.')} ({cause})."


def _eras(with_session: Sequence[str], without: Sequence[str]) -> str:
    old = f"{listed(with_session)} (initialize)"
    new = f"{listed(without)} (server/discover)"
    if with_session and without:
        return f"both eras: {old} and {new}"
    return f"the 2025 era only: {old}" if with_session else f"the 2026 era only: {new}"
