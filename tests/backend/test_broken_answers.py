"""An answer that cannot be read ends its own call, and nothing else."""

import asyncio
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.backend.bridge import bridge, lost_answers
from gateway.backend.protocol import BackendError
from gateway.backend.stdio import process
from tests.support.stdio import Caller, messages_of

ID_FIRST = '{"jsonrpc":"2.0","id":ID,"result":{"text":"%s"}}'
ID_LAST = '{"result":{"id":1,"text":"%s"},"jsonrpc":"2.0","id":ID}'
NO_ID = '{"result":{"text":"cut sho'
UNREAD = '{"jsonrpc":"2.0","id":null,"error":{"code":%d,"message":""}}'
BROKEN = [
    *(shape % text for shape in (ID_FIRST, ID_LAST) for text in ("caf\xe9", "a\nb", 'a"b', "PAD")),
    '{"jsonrpc":"2.0","id":ID,"result":{"text":"cut sho',
    '{"jsonrpc":"2.0","id":ID,"result":{"ratio":NaN}}',
    '{"jsonrpc":"2.0","id":ID,"result":%s}' % ("[" * 40_000 + "]" * 40_000),
    '{"jsonrpc":"2.0","id":ID}',
    '{"id":ID,"result":{}}',
    "Loading..." + ID_FIRST % "",
    "Loading...\r" * 100 + ID_FIRST % "",
    '{"id":ID,"result":{"text":"cut sho',
    "{'jsonrpc': '2.0', 'id': ID, 'result': {'isError': False}}",
    *(
        json.dumps(json.loads(shape.replace("ID", '"ID"') % ("y" * 2000)), indent=2)
        for shape in (ID_FIRST, ID_LAST)
    ),
]


@pytest.fixture
async def session(stdio, monkeypatch):
    monkeypatch.setattr(bridge, "GRACE_SECONDS", 0)
    monkeypatch.setattr(process, "MAX_MESSAGE_BYTES", 100_000)
    return await Caller(stdio()).initialize()


async def test_whatever_the_damage_only_that_call_ends(session):
    for raw in BROKEN:
        other = await session.hold(id="other", mark=1)
        with pytest.raises(BackendError, match="too large" if "PAD" in raw else "not valid JSON"):
            await session.post(raw=raw, padding=400_000)
        assert await session.call("release") == {"pid": session.pid}
        assert (await messages_of(other))[-1]["result"] == {"mark": 1}, raw


@pytest.mark.parametrize("raw", [NO_ID, UNREAD % -32700, UNREAD % -32600])
async def test_with_no_id_it_is_the_call_that_is_left_when_the_others_are_answered(session, raw):
    other = await session.hold(id="other", mark=1)
    lost = [asyncio.create_task(session.post(id=id, raw=raw)) for id in "ab"]
    await asyncio.sleep(0)
    await session.call()
    assert not any(call.done() for call in lost)
    await session.call("release")
    assert (await messages_of(other))[-1]["result"] == {"mark": 1}
    for call in lost:
        with pytest.raises(BackendError):
            await call


@pytest.mark.parametrize("text", ["PAD", "a\nb"])
@pytest.mark.parametrize("shape", [ID_FIRST, ID_LAST])
async def test_a_record_in_a_broken_answer_does_not_end_the_call_with_its_id(session, shape, text):
    other = await session.hold(id="other", mark=1)  # The server knows it as 2.
    with pytest.raises(BackendError):
        await session.post(raw=shape % (text + '","rows":[{"id":2,"a":1}],"b":"'), padding=400_000)
    await session.call("release")
    assert (await messages_of(other))[-1]["result"] == {"mark": 1}


async def test_a_broken_request_of_the_servers_is_refused_so_that_its_tool_goes_on(session):
    question = '{"jsonrpc":"2.0","id":"q","method":"elicitation/create","params":{"a":"caf\xe9"}}'
    log_line = '{"id":"r","method":"GET"}'
    await session.post(raw="\n".join([question, log_line, ID_FIRST % ""]))
    received = (await session.call("inspect"))["received"]
    refusals = [(each["id"], each["error"]["code"]) for each in received if "error" in each]
    assert refusals == [("q", -32700)]


async def test_no_other_call_takes_the_blame_for_one_that_was_cancelled(session):
    others = [await session.hold(id=mark, mark=mark) for mark in (1, 2)]
    await session.call(stdout=f"{NO_ID}\n")
    others[0].close()
    await session.call()
    await session.call("release")
    assert (await messages_of(others[1]))[-1]["result"] == {"mark": 2}


async def test_a_log_line_about_a_call_does_not_end_it(session):
    held = await session.hold(mark=1)
    lines = [
        'got {"jsonrpc":"2.0","id":2,"method":"ping"}',
        'got {"method":"ping","params":{},"jsonrpc":"2.0","id":2}',
        "{'jsonrpc': '2.0', 'id': 2, 'method': 'ping'}",
        json.dumps({"jsonrpc": "2.0", "id": 2, "method": "ping"}, indent=2),
        '{"level":"warn","id":2,"error":"retrying"}',
        '{"jsonrpc":"2.0","method":"notifications/message","params":{"data":"%s"}}'
        % ("x" * 200_000),
    ]
    await session.call(stdout="\n".join(lines) + "\n")
    await session.call("release")
    assert (await messages_of(held))[-1]["result"] == {"mark": 1}


async def test_a_server_may_log_its_answer_before_it_sends_it(session, monkeypatch):
    monkeypatch.setattr(bridge, "GRACE_SECONDS", 60)
    held = await session.hold(mark=1)
    await session.call(stdout='sending {"jsonrpc":"2.0","id":2,"result":{}}\n')
    await session.call("release")
    assert (await messages_of(held))[-1]["result"] == {"mark": 1}


async def test_an_id_may_come_back_in_another_type(session):
    for id in ('"ID"', "ID.0"):
        assert await session.call(raw=f'{{"jsonrpc":"2.0","id":{id},"result":7}}') == 7


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.text(), st.integers(1, 10**9), st.booleans(), st.binary(min_size=1, max_size=4))
def test_damage_inside_a_result_never_names_another_call(text, number, id_first, damage):
    members = [("jsonrpc", "2.0"), ("id", number), ("result", {"id": 0, "text": f"@@{text}"})]
    line = json.dumps(dict(members if id_first else members[::-1])).encode()
    assert lost_answers.inspect(line.replace(b"@@", damage, 1), False) == lost_answers.Answer(
        number
    )
