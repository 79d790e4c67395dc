"""Targets for the parsers that need no running gateway. Most compare with a second reader."""

import asyncio
import json
import ntpath
import posixpath
import re
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qsl, unquote

from multidict import CIMultiDict

from gateway.app.reviewing import load_reviewed
from gateway.approvals.arguments import arguments_of
from gateway.backend.http.decoding import decoded
from gateway.backend.http.query import QueryFilter
from gateway.backend.http.targets import Targets
from gateway.backend.protocol import BackendError
from gateway.config.conditions import condition
from gateway.config.directories import Directory
from gateway.config.models.servers import ServerSettings
from gateway.config.problems import ConfigError
from gateway.errors import OperatorError
from gateway.http.challenges import bearer_challenge
from gateway.policy.messages import BadMessage, parse
from gateway.sse import EventReader
from gateway.store.postgres.url import parse_postgres_url
from tests.policy import samples

SERVER = ServerSettings(url="http://127.0.0.1:3000/mcp?mode=safe", forward_query=("a", "mode"))


def _cut(data):
    """The first byte chooses the size of the pieces that the rest arrives in."""
    size, rest = (data[0] % 7 + 1 if data else 1), data[1:]
    return rest, [rest[start : start + size] for start in range(0, len(rest), size)]


def events(data):
    """However a stream is cut, its events are those that the standard's line-by-line rules give."""
    stream, pieces = _cut(data)
    expected, values = [], []
    for line in re.split(rb"\r\n|\r|\n", stream.removeprefix(b"\xef\xbb\xbf"))[:-1]:
        name, _, value = line.partition(b":")
        if not line:
            expected.append(b"\n".join(values))
            values = []
        elif name == b"data":
            values.append(value.removeprefix(b" "))
    reader = EventReader(2**20)
    found = [event.data for piece in pieces for event in reader.feed(piece)]
    assert found == list(filter(None, expected))


def settings_file(data):
    """Any file loads or is refused in words. None raises anything else."""
    if re.search(rb"(?i)_file|\\", data):  # A fuzzed path must never be opened.
        return
    with tempfile.TemporaryDirectory() as folder, suppress(ConfigError):
        path = Path(folder, "gateway.yaml")
        path.write_bytes(data)
        load_reviewed(path, {})


def conditions(data):
    """A condition is refused when it is loaded, or else judges any value without an error."""
    try:
        keywords, value = json.loads(data)
        holds = condition(keywords).holds
        json.dumps(value, allow_nan=False, ensure_ascii=False).encode()
    except (ValueError, TypeError, RecursionError):
        return
    if holds(value) and "maximum" in keywords and "type" not in keywords:
        assert type(value) in (int, float)


def path_under(data):
    """What is taken to be under a directory is so when POSIX or Windows resolves it."""
    path = data.decode(errors="replace")
    if Directory("/srv/files").holds(path):
        for reading in (path, unquote(path)):
            assert f"{posixpath.normpath(reading)}/".startswith("/srv/files/")
            assert f"{ntpath.normpath(reading)}\\".startswith("\\srv\\files\\")


def shown_arguments(data):
    """What an approver reads is all visible, and means what the server will read."""
    body = b'{"id":1,"method":"tools/call","params":{"name":"a","arguments":{%s}}}' % data
    try:
        parse(body, samples.headers())
    except BadMessage:
        return
    given = json.loads(body)["params"]["arguments"]
    shown = ", ".join(map(": ".join, arguments_of(body, 2**20)))
    assert shown.isprintable()
    assert json.loads(f"{{{shown}}}") == given


def server_challenge(data):
    """A server's scopes are fit to be quoted in the gateway's own challenge."""
    for scope in bearer_challenge([data.decode(errors="replace")]).scopes:
        assert re.fullmatch(r"[!-~]+", scope)
        assert not set(scope) & set('"\\')


def forwarded_query(data):
    """Only the named parameter goes on, even for a server that also splits at semicolons."""
    query = QueryFilter(SERVER).forwarded(data.decode(errors="surrogateescape"))
    assert re.fullmatch(r"[!-~]*", query)
    assert {name for name, _ in parse_qsl(query.replace(";", "&"), True)} <= {"a"}


def server_redirect(data):
    """A redirect's target is one word of a request line, and begins with its path."""
    target = Targets(SERVER, lambda: 0).resolve(data.decode(errors="replace"), "/mcp")
    assert target is None or re.fullmatch(r"/[!-~]*", target)


class _Pieces:
    status = 200

    def __init__(self, pieces):
        self.headers = CIMultiDict([("content-encoding", "gzip")])
        self._pieces = iter(pieces)

    async def read(self):
        return next(self._pieces, b"")

    def close(self):
        pass


def compressed_reply(data):
    """What zlib reads as one gzip member comes out the same. All else may only be refused."""
    coded, pieces = _cut(data)

    async def inflate():
        reply, body = decoded(_Pieces(pieces)), b""
        while chunk := await reply.read():
            body += chunk
        return body

    try:
        body = asyncio.run(inflate())
    except BackendError:
        body = None
    inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
    with suppress(zlib.error):
        expected = inflater.decompress(coded)
        assert body == expected or not inflater.eof or inflater.unused_data


def postgres_url(data):
    """Whatever becomes part of a table's name needs no quoting."""
    with suppress(OperatorError):
        target = parse_postgres_url("postgresql://" + data.decode(errors="replace"))
        assert re.fullmatch(r"[a-z_][a-z0-9_]*", target.prefix)


_SETTINGS = b"""\
public_url: https://mcp.example.com
provider: {issuer: acme.us.auth0.com, client_id: a, client_secret: "${S:-b}"}
x-all: &all {domains: [example.com]}
teams: {it: {all: [*all, {claims: {groups: it}}], except: {emails: [a@example.com]}}}
access: {<<: *all, teams: [it], clients: [job]}
servers:
  - url: http://127.0.0.1:3000/mcp
    rules:
      - {tools: ["a*"], arguments: {n: {maximum: 5}}, rate: 3/minute, approval: self}
      - {tools: ["*"], deny: true}
tests: [{user: b@example.com, server: /mcp, deny: [b]}]
"""

SAMPLES = {
    events: [b"\x02\xef\xbb\xbfdata: a\r\ndata\r\n:c\r\rid: 1\nevent: e\ndata:b\n\n"],
    settings_file: [_SETTINGS],
    conditions: [
        b'[{"maximum":5,"not":{"const":3}},"4"]',
        b'[{"properties":{"a":{"$ref":"#/$defs/p"}},"$defs":{"p":{"under":"/a"}}},{"a":"/a/b"}]',
        b'[{"anyOf":[{"pattern":"a.*"},{"items":{"enum":[1,null]},"minItems":"1"}]},[1]]',
    ],
    path_under: [b"/srv/files/a/./b", b"/srv//files/%2e%2e/a\\..\\b", b"//srv/files/a"],
    shown_arguments: [b'"b":[1.50,{"c":null}],"a":"\\u202e\xe2\x80\x8b\\ud83d"'],
    server_challenge: [b'Basic realm="a", Bearer error="insufficient_scope", scope="a b\\"c"'],
    forwarded_query: [b"a=1;b=2&mode=x&a=%26c%3D3&d"],
    server_redirect: [b"http://127.0.0.1:3000/mcp/?a=b", b"//127.0.0.1:3000@a/", b"../a b"],
    compressed_reply: [b"\x03" + zlib.compress(b'{"result":{}}' * 9, wbits=16 + zlib.MAX_WBITS)],
    postgres_url: [b"a:b%40@h:1,[::1]:2/d?prefix=p&sslmode=require", b"/d?host=/run/pg"],
}
