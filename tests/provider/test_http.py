import asyncio
import gzip
import ssl
from email.utils import formatdate

import aiohttp
import pytest
from aiohttp import web

from gateway.demo.hosting import hosted, loopback_socket
from gateway.errors import Unavailable
from gateway.provider.values import Misconfigured
from tests.support.certificates import make_certificate
from tests.support.providers import make_fake


@pytest.mark.parametrize(
    ("response", "cause"),
    [
        ({"status": 200, "text": "<html>Maintenance</html>"}, "no JSON object"),
        ({"status": 200, "text": "[]"}, "no JSON object"),
        ({"status": 502, "text": "<html>Bad gateway</html>"}, "answered 502"),
        ({"status": 200, "body": b" " * 1_100_000}, "more than 1 MB"),
        (
            {
                "status": 200,
                "body": gzip.compress(b" " * 5_000_000),
                "headers": {"Content-Encoding": "gzip"},
            },
            "more than 1 MB",
        ),
        ({"status": 200, "body": b"junk", "headers": {"Content-Encoding": "gzip"}}, "reached"),
        ({"status": 302, "headers": {"Location": "/userinfo"}}, "answered 302"),
    ],
)
async def test_an_odd_reply_is_an_outage(rig, response, cause):
    rig.fake.fail("jwks", **response)
    with pytest.raises(Unavailable, match=cause):
        await rig.provider.prepare()
    assert rig.fake.calls == {"discovery": 1, "jwks": 1}


async def test_the_deadline_covers_a_body_that_trickles(start):
    async def trickle(request):
        response = web.StreamResponse()
        await response.prepare(request)
        while not request.transport.is_closing():
            await response.write(b" ")
            await asyncio.sleep(0.02)
        return response

    rig = await start(timeout=0.2)
    rig.fake.faults["discovery"] = trickle
    with pytest.raises(Unavailable, match=r"did not answer in 0\.2 seconds"):
        await rig.provider.prepare()


@pytest.mark.parametrize(
    ("headers", "pause"),
    [
        (lambda now: {"Retry-After": "20"}, 20),
        (lambda now: {"Retry-After": formatdate(now + 20, usegmt=True)}, 20),
        (lambda now: {"X-RateLimit-Reset": str(int(now) + 20)}, 20),
        (lambda now: {"X-Rate-Limit-Reset": str(int(now) + 20)}, 20),
        (lambda now: {"Retry-After": "9" * 400}, 60),
        (lambda now: {"Retry-After": "soon"}, 5),
    ],
)
async def test_a_429_pauses_that_endpoint_for_as_long_as_it_asks(rig, clock, headers, pause):
    tokens = await rig.tokens()
    rig.fake.fail("token", 429, headers=headers(clock()))
    with pytest.raises(Unavailable) as raised:
        await rig.provider.renew(tokens)
    assert raised.value.retry_after == pause

    rig.fake.faults.clear()
    clock.advance(pause - 2)
    with pytest.raises(Unavailable, match="429"):
        await rig.provider.renew(tokens)
    await rig.verify(tokens.access_token)
    clock.advance(3)
    await rig.provider.renew(tokens)


async def test_clock_skew_comes_from_the_date_header(rig, clock):
    rig.fake.fail("discovery", headers={"Date": formatdate(clock() + 500, usegmt=True)})
    with pytest.raises(Unavailable):
        await rig.provider.prepare()
    assert rig.provider.clock_skew == pytest.approx(500, abs=1)


async def test_a_private_authority_is_trusted_only_when_named(stack, attach, clock, tmp_path):
    ca_file, key_file = make_certificate(tmp_path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(ca_file, key_file)
    listener = loopback_socket()
    origin = f"https://127.0.0.1:{listener.getsockname()[1]}"
    fake = make_fake("auth0", origin, "", "notes", clock)
    runner = web.AppRunner(fake.app())
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    await web.SockSite(runner, listener, ssl_context=context).start()

    with pytest.raises(Misconfigured, match=r"set provider\.ca_file"):
        await attach(fake).provider.prepare()
    await attach(fake, ca_file=ca_file).provider.prepare()


async def test_calls_go_through_the_egress_proxy(rig, stack, attach):
    relayed = []

    async def relay(request):
        relayed.append(request.headers["Proxy-Authorization"])
        async with aiohttp.request("GET", rig.fake.issuer + request.path[1:]) as response:
            return web.Response(body=await response.read())

    app = web.Application()
    app.router.add_get("/{path:.*}", relay)
    proxy = await stack.enter_async_context(hosted(app, loopback_socket()))
    await attach(rig.fake, proxy=proxy.replace("//", "//user:word@")).provider.prepare()
    assert relayed == ["Basic dXNlcjp3b3Jk"] * 2


async def test_a_refusing_proxys_password_stays_out_of_the_error(rig, stack, attach):
    proxy = await stack.enter_async_context(hosted(web.Application(), loopback_socket()))
    rig = attach(
        rig.fake,
        issuer=rig.fake.issuer.replace("http:", "https:"),
        proxy=proxy.replace("//", "//user:SECRET@"),
    )
    with pytest.raises(Unavailable, match="ClientHttpProxyError") as raised:
        await rig.provider.prepare()
    assert "SECRET" not in str(raised.value)
    assert raised.value.__context__ is None
