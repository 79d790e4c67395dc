"""The `servers` section."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from gateway.config.models.connections import KeySettings, ServerOAuthSettings, connection_faults
from gateway.config.models.exchange import ExchangeSettings
from gateway.config.models.policy import Rule, Who
from gateway.config.proxies import Proxy
from gateway.config.urls import WebUrl, is_plain_path, web_url
from gateway.config.values import (
    Command,
    Count,
    Directory,
    Duration,
    Faults,
    File,
    Many,
    NeverBlank,
    ReadableFile,
    Secret,
    Section,
    Text,
    VerbatimSecret,
    Words,
    matching,
)

_OWN_TREES = (".well-known", "oauth", "account")
_OWN_PATHS = ("/healthz", "/readyz", "/register", "/authorize", "/token")
# Hop-by-hop headers (RFC 9110 section 7.6.1), and those that frame the request.
HOP_BY_HOP_HEADERS = (
    "connection",
    "content-length",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
)
_HTTP_ONLY = ("socket", "ca_file", "headers", "transport", "forward_query")
_STDIO_ONLY = ("env", "cwd", "process_per")
_SSE_STREAMS = 256


def _route(path: str) -> str:
    if path.strip() == "/":
        return "/"
    path = "/" + path.strip().strip("/")
    if not is_plain_path(path):
        raise ValueError("must be a path such as /mcp or /notes/mcp, of letters, digits and -._~")
    if path in _OWN_PATHS or path.split("/")[1] in _OWN_TREES:
        raise ValueError("is one of the gateway's own routes; choose another, such as /mcp")
    return path


def _is_host_and_port(value: str) -> bool:
    try:
        web_url(f"http://{value}")
    except ValueError:
        return False
    return not re.search(r"[/?]", value)


HeaderName = Annotated[
    str, matching(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", "is not a header name; write `Name: value`")
]
VariableName = Annotated[str, matching(r"[^=\x00\s]+", "is not a variable; write `NAME: value`")]


class ServerSettings(Section):
    path: Annotated[str, AfterValidator(_route)] = "/mcp"
    """Where clients reach this server."""
    name: str = ""
    """What pages and metadata call it."""
    description: str = ""
    """What the home page says of it."""
    documentation_url: WebUrl | None = None
    """A link to its help page, which clients find as `resource_documentation`."""
    url: WebUrl | None = None
    """The server's endpoint. Set this or `command`."""
    transport: Literal["streamable", "sse"] = "streamable"
    """What `url` speaks: Streamable HTTP, or the HTTP+SSE of 2024-11-05."""
    forward_query: Words = ()
    """The parameters of the client's URL that go on to the server. Those in `url` win."""
    proxy: Proxy | None = None
    """An egress proxy's URL, or `env` for the usual variables. A `command` gets it as those."""
    socket: File | None = None
    """A Unix socket to connect to. `url` then gives only the path and `Host`."""
    ca_file: ReadableFile | None = None
    """A private certificate authority to trust for the server."""
    connect_timeout: Duration = 5
    """The deadline for connecting. Replies and streams have none."""
    command: Command = ()
    """A stdio server to run, in processes that users never share."""
    env: dict[VariableName, VerbatimSecret] = Field(default_factory=dict)
    """Environment variables for `command`."""
    cwd: Directory | None = None
    """The working directory of `command`."""
    process_per: Literal["session", "user"] = "session"
    """With `user`, one user's sessions in one app share a process, which outlives them."""
    max_processes: Count = 32
    """How many processes of `command` may run at once. With `transport: sse`, streams: 256."""
    idle_timeout: Duration = 600
    """How long an idle process of `command`, or an idle stream of `transport: sse`, is kept."""
    auth: Literal["identity", "forward", "exchange", "oauth", "key"] = "identity"
    """What the server gets: identity headers, a token too, or each user's own account or key."""
    oauth: ServerOAuthSettings | None = None
    """With `auth: oauth`, a client and endpoints set by hand."""
    key: KeySettings | None = None
    """With `auth: key`, what the key is called and how it is sent."""
    identity_headers: bool = False
    """With `auth: oauth` or `key`, send the `X-Auth-*` headers too."""
    headers: dict[HeaderName, Secret] = Field(default_factory=dict)
    """Fixed headers, such as the server's own API key, or the `Host` that it insists on."""
    exchange: ExchangeSettings | None = None
    """Required with `auth: exchange`."""
    audience: NeverBlank[Text | None] = None
    """The audience that direct provider tokens must name here, if not `provider.audience`."""
    access: NeverBlank[Who | None] = None
    """Who may use this server, among those whom the top-level `access` admits."""
    scopes: NeverBlank[Words | None] = None
    """The scopes that are offered here. By default, all are."""
    refuse_with: Literal["status", "result"] = "status"
    """How a tool call is refused: by a 403, or by an `isError` result, which keeps the session."""
    rules: NeverBlank[Many[Rule]] = ()
    """Who may call what. The first rule that matches decides, and what none matches is refused."""

    @property
    def needs_connection(self) -> bool:
        return self.auth in ("oauth", "key")

    @property
    def fixed_host(self) -> str | None:
        named = (value for name, value in self.headers.items() if name.lower() == "host")
        return next((value.get_secret_value() for value in named), None)

    @property
    def is_bridged(self) -> bool:
        """Whether the gateway holds the sessions itself, and so in one worker's memory."""
        return bool(self.command) or self.transport == "sse"

    @property
    def max_bridges(self) -> int:
        """A stream costs far less than a process."""
        is_set = self.command or "max_processes" in self.model_fields_set
        return self.max_processes if is_set else _SSE_STREAMS

    def faults(self) -> Faults:
        yield from self._reaching_faults()
        yield from self._auth_faults()
        yield from self._header_faults()

    def _reaching_faults(self) -> Faults:
        if bool(self.url) == bool(self.command):
            yield (), "needs exactly one of `url` (an HTTP server) and `command` (a stdio server)"
        else:
            needed, strays = ("command", _STDIO_ONLY) if self.url else ("url", _HTTP_ONLY)
            defaults = ServerSettings.model_fields
            for name in strays:
                if getattr(self, name) != defaults[name].get_default(call_default_factory=True):
                    yield (name,), f"applies only to a server with `{needed}`; remove it"
        if self.socket and self.proxy:
            yield ("proxy",), "cannot lead to a Unix `socket`; remove one"
        if "access_token" in self.forward_query:
            yield ("forward_query",), "cannot name access_token: no client's token may go on"
        if any(re.search(r"[*=&?]", name) for name in self.forward_query):
            yield ("forward_query",), "takes the exact names of parameters, such as [read_only]"

    def _auth_faults(self) -> Faults:
        if self.command and self.auth not in ("identity", "key"):
            yield ("auth",), "cannot pass a token to a `command`; put its credential in `env`"
        if self.auth == "exchange" and self.exchange is None:
            yield ("exchange",), "is required with `auth: exchange`; add it, with an `audience`"
        if self.auth != "exchange" and self.exchange is not None:
            yield ("exchange",), "is not used; add `auth: exchange`, or remove it"
        if self.identity_headers and not self.needs_connection:
            yield ("identity_headers",), "applies only with `auth: oauth` or `key`; remove it"
        yield from connection_faults(
            auth=self.auth,
            oauth=self.oauth,
            key=self.key,
            is_command=bool(self.command),
            fixed_names=[*self.headers, *self.env],
        )

    def _header_faults(self) -> Faults:
        seen = set()
        for name, value in self.headers.items():
            folded = name.lower().replace("_", "-")
            if folded in HOP_BY_HOP_HEADERS or folded.startswith("x-auth-"):
                yield ("headers", name), "is a header that the gateway sets; remove it"
            elif folded == "authorization" and self.auth not in ("identity", "key"):
                yield ("headers", name), f"carries the token of `auth: {self.auth}`; remove one"
            elif folded in seen:
                yield ("headers", name), "is listed twice; remove one"
            elif not re.fullmatch(r"[\t -~]+", value.get_secret_value()):
                yield ("headers", name), "must be one line of printable ASCII"
            elif folded == "host" and not _is_host_and_port(value.get_secret_value()):
                yield ("headers", name), "must be a host and perhaps a port, such as localhost:8000"
            seen.add(folded)
