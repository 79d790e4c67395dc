import asyncio
import socket
import struct
import tracemalloc

import pytest
from multidict import CIMultiDict
from pydantic import SecretStr

from gateway.backend.http.connection import MAX_HEADER_BYTES, WINDOW
from gateway.backend.http.pool import IDLE_SECONDS
from gateway.backend.opening import open_backend
from gateway.backend.protocol import BackendError, BackendRequest, Credentials
from gateway.config.models.servers import ServerSettings
from gateway.errors import OperatorError
from tests.backend.wire import CALLER, OK
from tests.support.rig import eventually
from tests.support.stdio import body_of
from tests.support.tools import bound_socket

MB = 1024 * 1024
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.fixture
async def link(connect):
    return await connect()


@pytest.mark.parametrize("over", ["tcp", "tls", "unix", "unix+tls"])
async def test_calls_share_one_connection(connect, over):
    link = await connect(over)
    first, peer = await link.exchange(OK)
    first.close()
    second, _ = await link.exchange(OK, peer)
    assert (second.status, list(second.headers.items())) == (200, [("content-length", "2")])
    assert first.whole() == second.whole() == b"ok"
    assert len(link.peers) == 1


async def test_the_request_is_exactly_this(connect):
    link = await connect(headers={"X-Api-Key": "fixed"})
    headers = [
        ("mcp-param-city", "Köln\t\udcff"),
        ("x_api_key", "the client's"),
        ("x-%s", "{1}{"),
        ("host", "other.test"),
        ("content-length", "0"),
        ("transfer-encoding", "chunked"),
    ]
    _, peer = await link.exchange(OK, headers=headers)
    assert peer.last == (
        b"POST /mcp?v=1 HTTP/1.1\r\nhost: %b\r\naccept-encoding: identity\r\n"
        b"x-api-key: fixed\r\nX-Auth-Subject: a\r\n"
        b"mcp-param-city: K\xc3\xb6ln\t\xff\r\nx-%%s: {1}{\r\ncontent-length: 2\r\n\r\n"
        % link.host.encode(),
        b"{}",
    )


async def test_a_get_declares_no_body(link):
    _, peer = await link.exchange(OK, method="GET", body=b"")
    assert peer.last[0].startswith(b"GET ") and b"content-length" not in peer.last[0]


@pytest.mark.parametrize(
    "header",
    [
        ("a", "1\r\nb: 2"),
        ("a", "1\n"),
        ("a", "\r"),
        ("a", "\0"),
        ("host: x", "1"),
        ("", "1"),
        ("{0}", "1"),
    ],
)
async def test_header_injection_is_refused_before_anything_is_sent(link, header):
    with pytest.raises(BackendError, match="HTTP forbids"):
        await link.send(headers=[header])
    with pytest.raises(BackendError, match="credentials"):
        await link.send(credentials=Credentials("a", (header,)))
    assert not link.peers


async def test_a_fixed_header_cannot_change_the_framing():
    server = ServerSettings(url="http://localhost/").model_copy(
        update={"headers": {"Transfer_Encoding": SecretStr("x")}}
    )
    with pytest.raises(OperatorError, match="Transfer_Encoding"):
        open_backend(server)


async def test_chunks_are_relayed_as_they_arrive_and_trailers_are_dropped(link):
    reply, peer = await link.exchange(CHUNKED + b"3\r\none\r\n")
    assert reply.whole() is None
    assert await reply.read() == b"one"
    peer.write(b"3;ext=1\r\ntwo\r\n0\r\nSet-Cookie: late\r\n\r\n")
    assert await body_of(reply) == b"two"
    assert reply.whole() is None
    assert list(reply.headers.items()) == [("transfer-encoding", "chunked")]
    assert (await link.exchange(OK, peer))[0].status == 200


async def test_a_reply_may_arrive_a_byte_at_a_time(link):
    sending = link.send()
    peer = await link.accept()
    for byte in CHUNKED + b"2\r\nok\r\n0\r\n\r\n":
        peer.write(bytes([byte]))
        await asyncio.sleep(0.001)
    assert await body_of(await sending) == b"ok"


@pytest.mark.parametrize("over", ["tcp", "tls"])
async def test_a_body_with_no_length_ends_at_the_close(connect, over):
    link = await connect(over)
    reply, peer = await link.exchange(b"HTTP/1.1 200 OK\r\n\r\n" + b"x" * MB)
    peer.writer.close()
    assert len(await body_of(reply)) == MB


async def test_a_reset_does_not_pass_for_the_end_of_such_a_body(link):
    reply, peer = await link.exchange(b"HTTP/1.1 200 OK\r\n\r\npart")
    linger = struct.pack("ii", 1, 0)
    peer.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    peer.writer.transport.abort()
    with pytest.raises(BackendError):
        await body_of(reply)


async def test_interim_replies_are_skipped(link):
    interim = b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
    reply, _ = await link.exchange(interim + OK)
    assert (reply.status, list(reply.headers.items())) == (200, [("content-length", "2")])
    assert await body_of(reply) == b"ok"


@pytest.mark.parametrize("status", [204, 304])
async def test_bodiless_statuses_end_with_their_headers(link, status):
    reply, peer = await link.exchange(b"HTTP/1.1 %d X\r\n\r\n" % status)
    assert reply.whole() == b""
    assert (await link.exchange(OK, peer))[0].status == 200


@pytest.mark.parametrize(
    "answer",
    [
        b"SSH-2.0-OpenSSH\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nA: 1\rB: 2\r\n\r\n",
        b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
        b"HTTP/1.1 999 What\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nA: " + b"x" * MAX_HEADER_BYTES,
        b"HTTP/1.1 200 OK\r\nA: " + b"x" * MAX_HEADER_BYTES + b"\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 204 Empty\r\nA: " + "é".encode() * (MAX_HEADER_BYTES // 2) + b"\r\n\r\n",
        b"HTTP/1.1 100 Continue\r\n\r\n" * 4000,
    ],
    ids=lambda answer: f"{answer[9:50]!r}..{len(answer)}",
)
async def test_an_invalid_reply_is_an_error_and_ends_the_connection(link, answer):
    with pytest.raises(BackendError, match="invalid reply"):
        await link.exchange(answer)
    assert await link.peers[0].closed()


@pytest.mark.parametrize(
    "start", [b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart", CHUNKED + b"4\r\npart\r\n"]
)
async def test_a_body_cut_short_is_an_error_after_what_did_arrive(link, start):
    reply, peer = await link.exchange(start)
    peer.writer.close()
    assert await reply.read() == b"part"
    with pytest.raises(BackendError, match="before it had replied in full"):
        await reply.read()


@pytest.mark.parametrize(
    "answer",
    [
        OK + OK.replace(b"ok", b"no"),
        OK + b"HTTP/1.1 2",
        OK + b"junk",
        OK.replace(b"\r\n", b"\r\nConnection: close\r\n", 1),
        OK.replace(b"1.1", b"1.0"),
        OK.replace(b"200", b"413"),
        b"HTTP/1.1 204 X\r\nContent-Length: 2\r\n\r\n",
    ],
)
async def test_a_connection_in_doubt_is_not_reused(link, answer):
    reply, peer = await link.exchange(answer)
    assert await body_of(reply) == (b"" if reply.status == 204 else b"ok")
    assert await peer.closed()
    assert await link.next_call_uses_a_new_connection()


async def test_bytes_on_an_idle_connection_end_it(link):
    _, peer = await link.exchange(OK)
    peer.write(OK.replace(b"ok", b"no"))
    assert await peer.closed()
    assert await link.next_call_uses_a_new_connection()


@pytest.mark.parametrize("over", ["tcp", "tls"])
async def test_a_reply_ahead_of_the_requests_end_is_relayed_and_ends_the_connection(connect, over):
    link = await connect(over)
    sending = link.send(b"x" * 32 * MB)
    peer = await link.accept()
    await peer.head()
    peer.write(OK)
    assert await body_of(await sending) == b"ok"
    assert await link.next_call_uses_a_new_connection()


async def test_a_connection_that_the_server_closed_is_not_used(link):
    _, peer = await link.exchange(OK)
    peer.writer.write_eof()
    assert await peer.closed()
    assert await link.next_call_uses_a_new_connection()


async def test_a_connection_that_the_server_may_soon_close_is_not_used(link):
    await link.exchange(OK)
    link.now += 1.9
    assert await link.next_call_uses_a_new_connection()


async def test_idle_connections_are_closed_with_no_further_call(link):
    _, peer = await link.exchange(OK)
    link.now += IDLE_SECONDS
    assert await peer.closed()


async def test_a_call_is_never_sent_twice(link):
    _, peer = await link.exchange(OK)
    sending = link.send()
    await peer.request()
    peer.writer.close()
    with pytest.raises(BackendError) as failure:
        await sending
    assert failure.value.status == 502
    assert len(link.peers) == 1


async def test_cancelling_a_send_closes_its_connection(link):
    sending = link.send()
    peer = await link.accept()
    await peer.request()
    sending.cancel()
    assert await peer.closed()


async def test_closing_a_half_read_reply_ends_its_reader_and_its_connection(link):
    reply, peer = await link.exchange(CHUNKED)
    reading = asyncio.create_task(reply.read())
    await asyncio.sleep(0)
    reply.close()
    reply.close()
    with pytest.raises(BackendError):
        await reading
    assert await peer.closed()
    assert await link.next_call_uses_a_new_connection()


async def test_closing_a_finished_reply_leaves_the_next_call_alone(link):
    first, peer = await link.exchange(OK)
    second, _ = await link.exchange(CHUNKED, peer)
    first.close()
    peer.write(b"2\r\nok\r\n0\r\n\r\n")
    assert await body_of(second) == b"ok"


async def test_a_read_that_timed_out_loses_nothing(link):
    reply, peer = await link.exchange(CHUNKED)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(reply.read(), 0.01)
    peer.write(b"2\r\nok\r\n")
    assert await reply.read() == b"ok"


async def test_a_stream_outlasts_every_timeout(connect):
    link = await connect()
    _, peer = await link.exchange(OK)
    reply, _ = await link.exchange(CHUNKED, peer)
    _, idle = await link.exchange(OK)
    link.now += 86400
    assert await idle.closed()
    peer.write(b"2\r\nok\r\n")
    assert await reply.read() == b"ok"


@pytest.mark.parametrize("over", ["tcp", "tls"])
async def test_a_huge_reply_waits_for_its_reader_in_constant_memory(connect, over):
    link = await connect(over)
    reply, peer = await link.exchange(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (100 * MB))

    async def produce():
        for _ in range(100):
            peer.write(b"x" * MB)
            await peer.writer.drain()

    producing = asyncio.create_task(produce())
    await eventually(lambda: reply.buffered > WINDOW)
    await asyncio.wait([producing], timeout=0.2)
    assert not producing.done()
    total = 0
    while part := await reply.read():
        assert len(part) < 2 * MB
        total += len(part)
    assert total == 100 * MB
    assert (await link.exchange(OK, peer))[0].status == 200


@pytest.mark.parametrize("over", ["tcp", "tls"])
async def test_a_large_request_arrives_whole_and_is_not_copied(connect, over):
    link = await connect(over)
    body = bytes(range(256)) * (10 * MB // 256)
    _, peer = await link.exchange(OK)
    tracemalloc.start()
    sending = link.send(body)
    await peer.head()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert await peer.reader.readexactly(len(body)) == body
    assert peak < len(body) / 2
    peer.write(OK)
    assert (await sending).status == 200
    assert (await link.exchange(OK, peer))[0].status == 200


@pytest.mark.parametrize("fault", [{"trusted": False}, {"certified": "other.test"}])
@pytest.mark.parametrize("over", ["tls", "unix+tls"])
async def test_a_wrong_certificate_is_refused(connect, over, fault):
    link = await connect(over, **fault)
    with pytest.raises(BackendError) as failure:
        await link.send()
    assert "CERTIFICATE_VERIFY_FAILED" in failure.value.cause


async def test_a_ca_file_that_is_no_certificate_is_the_operators_error(tmp_path):
    (tmp_path / "ca.pem").write_text("not a certificate")
    with pytest.raises(OperatorError, match="ca_file"):
        open_backend(ServerSettings(url="https://localhost/", ca_file=tmp_path / "ca.pem"))


@pytest.mark.parametrize("listening", [False, True], ids=["refused", "silent"])
async def test_an_unreachable_server_is_502_with_no_address_for_the_client(listening):
    with bound_socket() as listener:
        if listening:
            listener.listen()
        url = f"https://127.0.0.1:{listener.getsockname()[1]}/"
        backend = open_backend(ServerSettings(url=url, connect_timeout=0.1))
        with pytest.raises(BackendError) as failure:
            await backend.send(BackendRequest("POST", CIMultiDict(), b"{}", CALLER))
    assert (failure.value.status, str(failure.value)) == (502, "The MCP server cannot be reached.")


async def test_closing_the_backend_ends_its_streams(link):
    reply, peer = await link.exchange(CHUNKED)
    await link.backend.close()
    with pytest.raises(BackendError, match="shutting down"):
        await reply.read()
    assert await peer.closed()
