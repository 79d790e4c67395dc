import asyncio

import pytest
from aiohttp import web

from gateway.demo.keys import SigningKey
from gateway.errors import InvalidToken, Unavailable
from gateway.provider import keys
from gateway.provider.values import Misconfigured
from tests.support.base_providers import rsa_key


def rotate_key(fake):
    fake.keys.insert(0, SigningKey(rsa_key("second")))


async def test_keys_are_fetched_once_and_kept_for_five_minutes(rig, clock):
    token = rig.jwt()
    await asyncio.gather(*(rig.verify(token) for _ in range(20)))
    clock.advance(200)
    await rig.verify(token)
    assert rig.fake.calls == {"discovery": 1, "jwks": 1}
    clock.advance(101)
    await rig.verify(token)
    assert rig.fake.calls == {"discovery": 1, "jwks": 2}


async def test_a_new_key_is_found_at_once_by_everyone_who_needs_it(rig):
    await rig.provider.prepare()
    rotate_key(rig.fake)
    token = rig.jwt()
    await asyncio.gather(*(rig.verify(token) for _ in range(20)))
    assert rig.fake.calls["jwks"] == 2


async def test_a_withdrawn_key_stops_working_when_the_cache_lapses(rig, clock):
    token = rig.jwt()
    await rig.verify(token)
    rotate_key(rig.fake)
    rig.fake.keys.pop()
    clock.advance(301)
    with pytest.raises(InvalidToken, match="unknown key"):
        await rig.verify(token)
    assert rig.fake.calls["jwks"] == 2


async def test_unknown_keys_cause_one_refetch_in_ten_seconds(rig, clock):
    await rig.provider.prepare()
    for wait, fetches in [(0, 2), (9, 2), (1, 3)]:
        clock.advance(wait)
        for number in range(5):
            with pytest.raises(InvalidToken, match="unknown key"):
                await rig.verify(rig.jwt({"kid": f"junk-{number}"}))
        assert rig.fake.calls["jwks"] == fetches


async def test_the_last_good_keys_serve_an_outage_for_a_bounded_time(rig, clock):
    token = rig.jwt()
    await rig.verify(token)
    rig.fake.fail("jwks")
    clock.advance(3800)
    for _ in range(3):
        await rig.verify(token)
        clock.advance(2)
    assert await rig.provider.signing_keys()
    assert rig.fake.calls["jwks"] == 2

    clock.advance(100)
    for _ in range(3):
        with pytest.raises(Unavailable):
            await rig.verify(token)
    with pytest.raises(Unavailable):
        await rig.provider.signing_keys()
    assert rig.fake.calls["jwks"] == 3

    rig.fake.faults.clear()
    clock.advance(1)
    await rig.verify(token)


async def test_during_an_outage_an_unknown_key_is_no_verdict(rig):
    await rig.provider.prepare()
    rotate_key(rig.fake)
    rig.fake.fail("jwks")
    for _ in range(2):
        with pytest.raises(Unavailable):
            await rig.verify(rig.jwt())


async def test_a_hanging_retry_holds_up_only_one_caller(rig, clock):
    token, arrived, release = rig.jwt(), asyncio.Event(), asyncio.Event()
    await rig.verify(token)
    rig.fake.fail("jwks")
    clock.advance(301)
    await rig.verify(token)

    async def hang(request):
        arrived.set()
        await release.wait()
        return web.Response(status=503)

    rig.fake.faults["jwks"] = hang
    clock.advance(11)
    retrying = asyncio.create_task(rig.verify(token))
    await arrived.wait()
    await rig.verify(token)
    assert not retrying.done()
    release.set()
    await retrying


async def test_the_last_good_keys_serve_before_a_hanging_provider_times_out(
    rig, clock, monkeypatch
):
    token, release = rig.jwt(), asyncio.Event()
    await rig.verify(token)

    async def hang(request):
        await release.wait()
        return web.Response(status=503)

    monkeypatch.setattr(keys, "PATIENCE", 0.0001)
    rig.fake.faults["jwks"] = hang
    clock.advance(301)
    async with asyncio.timeout(60):  # half of provider.timeout
        verified = await rig.verify(token)
    release.set()
    assert verified.client_id == "machine"


@pytest.mark.parametrize("body", ['{"keys": []}', '{"keys": 7}'])
async def test_a_jwks_with_no_usable_key_is_the_operators_fault(rig, body):
    rig.fake.fail("jwks", 200, text=body)
    with pytest.raises(Misconfigured, match="no usable signing key"):
        await rig.provider.prepare()
