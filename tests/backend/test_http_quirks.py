"""Honest servers that redirect, compress, insist on a host or are reached through a proxy."""

import asyncio
import gzip
import zlib

import pytest
from multidict import CIMultiDict

from gateway.backend.http.connection import WINDOW
from gateway.backend.http.pool import HttpBackend
from gateway.backend.protocol import BackendError, BackendRequest, Credentials
from gateway.config.models.servers import ServerSettings
from tests.backend.wire import CALLER, OK, private_authority
from tests.support.stdio import body_of


def answer(status, body=b"", **headers):
    lines = "".join(f"{name.replace('_', '-')}: {value}\r\n" for name, value in headers.items())
    head = f"HTTP/1.1 {status} X\r\n{lines}Connection: close\r\nContent-Length: {len(body)}\r\n\r\n"
    return head.encode() + body


async def call(link, *answers, query="", credentials=CALLER):
    """The reply to one call whose requests are answered so. Their targets are in `link.asked`."""
    link.asked, link.heads = [], []

    async def serve():
        for each in answers:
            peer = await link.accept()
            head, _ = await peer.request()
            link.heads.append(head.decode())
            link.asked.append(head.split()[1].decode())
            peer.write(each)

    serving = asyncio.create_task(serve())
    try:
        request = BackendRequest("POST", CIMultiDict(), b"{}", credentials, query)
        return await link.backend.send(request)
    finally:
        serving.cancel()


async def test_a_final_slash_is_followed_with_the_query_and_remembered_for_all(connect):
    link = await connect()
    await call(link, answer(307, location="/mcp/"), answer(200))
    assert link.asked == ["/mcp?v=1", "/mcp/?v=1"]
    await call(link, answer(200), credentials=Credentials("b", ()))
    assert link.asked == ["/mcp/?v=1"]


async def test_another_redirect_is_remembered_for_its_caller_while_it_works(connect):
    link = await connect()
    await call(link, answer(308, location="/users/a"), answer(200))
    await call(link, answer(200), credentials=Credentials("b", ()))
    assert link.asked == ["/mcp?v=1"]
    await call(link, answer(403))
    assert link.asked == ["/users/a?v=1"]
    await call(link, answer(200))
    assert link.asked == ["/mcp?v=1"]


@pytest.mark.parametrize("page", [answer(405), answer(200, content_type="text/html")])
async def test_a_redirect_to_a_sign_in_page_is_not_remembered(connect, page):
    link = await connect()
    await call(link, answer(307, location="/login"), page)
    await call(link, answer(200))
    assert link.asked == ["/mcp?v=1"]


async def test_no_other_origin_and_no_change_of_method_is_followed(connect):
    link = await connect()
    elsewhere = link.host.replace("localhost", "127.0.0.1")
    for status, location in [
        (307, f"http://{elsewhere}/mcp"),
        (307, f"//{elsewhere}/mcp"),
        (307, f"https://{link.host}/mcp"),
        (302, "/mcp/"),
    ]:
        with pytest.raises(BackendError, match="redirect"):
            await call(link, answer(status, location=location), answer(200))
        assert len(link.asked) == 1


async def test_a_server_that_redirected_may_not_have_read_the_body(connect):
    link = await connect()
    sending = link.send()
    first = await link.accept()
    await first.head()
    first.write(b"HTTP/1.1 307 X\r\nLocation: /mcp/\r\nContent-Length: 0\r\n\r\n")
    assert await first.reader.readexactly(2) == b"{}"
    assert await first.reader.read(1) == b""
    second = await link.accept()
    await second.request()
    second.write(OK)
    assert (await sending).status == 200


async def test_a_server_behind_tls_on_any_port_may_take_itself_for_http(connect):
    link = await connect("tls")
    reply = await call(link, answer(307, location=f"http://{link.host}/mcp/"), answer(200))
    assert (reply.status, link.asked[-1]) == (200, "/mcp/?v=1")
    with pytest.raises(BackendError, match="redirect"):
        await call(link, answer(307, location=f"http://{link.host}/other"))


async def test_a_mounted_server_on_a_socket_may_refuse_the_host_after_its_redirect(connect):
    link = await connect("unix")
    reply = await call(link, answer(307, location="/mcp/"), answer(421), answer(200))
    assert reply.status == 200
    await call(link, answer(200))
    assert link.heads[0].startswith("POST /mcp/?v=1 HTTP/1.1\r\nhost: localhost:80\r\n")
    assert (await call(link, answer(421), answer(421))).status == 421


async def test_a_fixed_host_is_the_only_one_and_the_server_may_redirect_to_it(connect):
    link = await connect(headers={"Host": "localhost:8000"})
    await call(link, answer(307, location="http://localhost:8000/mcp/"), answer(200))
    hosts = [line for line in link.heads[1].splitlines() if line.startswith("host")]
    assert hosts == ["host: localhost:8000"]


async def test_only_named_parameters_go_on_and_the_urls_own_win(connect):
    link = await connect(forward_query=["read_only", "v"])
    await call(link, answer(200), query="v=2&other=1&read_only=a;v=3%26v=4")
    assert link.asked == ["/mcp?v=1&read_only=a%3Bv%3D3%26v%3D4"]


@pytest.mark.parametrize(
    ("coding", "compress"),
    [
        ("gzip", gzip.compress),
        ("deflate", zlib.compress),
        ("deflate", lambda body: zlib.compress(body, wbits=-15)),
        ("deflate, GZIP", lambda body: gzip.compress(zlib.compress(body))),
    ],
)
async def test_a_compressed_reply_is_inflated_a_window_at_a_time(connect, coding, compress):
    link, body = await connect(), b"x" * (8 * WINDOW)
    reply = await call(link, answer(200, compress(body), content_encoding=coding))
    assert "accept-encoding: identity" in link.heads[0]
    assert "content-encoding" not in reply.headers
    assert len(start := await reply.read()) <= WINDOW
    assert start + await body_of(reply) == body
    with pytest.raises(BackendError, match="cut short"):
        await body_of(await call(link, answer(200, compress(body)[:-9], content_encoding=coding)))


@pytest.fixture
async def proxied(connect):
    """A backend whose proxy is the link's server."""
    link = await connect()

    def proxied(url, **settings):
        server = ServerSettings(url=url, proxy=f"http://me:p%40ss@{link.host}", **settings)
        link.backend = HttpBackend(server)
        return link

    return proxied


async def test_a_proxy_gets_the_whole_url_and_its_own_password(proxied):
    link = proxied("http://localhost:1/mcp")
    await call(link, answer(200))
    assert link.asked == ["http://localhost:1/mcp"]
    assert "proxy-authorization: Basic bWU6cEBzcw==" in link.heads[0]
    with pytest.raises(BackendError) as failure:
        await call(link, answer(407))
    assert "USER:PASSWORD" in failure.value.hint


async def test_a_tunnel_keeps_the_caller_from_the_proxy_and_its_password_from_the_server(
    proxied, tmp_path
):
    ca_file, context = private_authority(tmp_path, "localhost")
    link = proxied("https://localhost:1/mcp", ca_file=ca_file)
    sending = link.send()
    peer = await link.accept()
    opening = await peer.head()
    assert opening.startswith(b"CONNECT localhost:1 ") and b"X-Auth" not in opening
    peer.write(b"HTTP/1.0 200 Connection established\r\n\r\n")
    await peer.writer.start_tls(context)
    head, _ = await peer.request()
    assert head.startswith(b"POST /mcp ") and b"proxy-" not in head
    peer.writer.write(OK)
    assert await body_of(await sending) == b"ok"
