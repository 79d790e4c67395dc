import asyncio

import pytest

from gateway.backend.bridge import bridge, exchange
from gateway.backend.protocol import BackendError
from tests.support.rig import eventually
from tests.support.stdio import NOTE, Caller, body_of, events_in, messages_of, rpc

CHANGED = {"method": "notifications/tools/list_changed"}
ROOTS = {"id": "s1", "method": "roots/list"}


@pytest.fixture
async def session(stdio):
    return await Caller(stdio()).initialize()


def methods(messages):
    return [message.get("method") for message in messages]


async def received_by(caller):
    return (await caller.call("inspect"))["received"]


@pytest.mark.parametrize("id", [0, "seven", 2**70])
async def test_a_prompt_answer_is_json_with_the_clients_id(session, id):
    reply = await session.post(id=id)
    assert reply.whole() is not None
    assert await messages_of(reply) == [
        {"jsonrpc": "2.0", "id": id, "result": {"pid": session.pid}}
    ]


async def test_a_slow_answer_becomes_a_stream(session, monkeypatch):
    monkeypatch.setattr(exchange, "PATIENCE_SECONDS", 0)
    reply = await session.post(then="hold", mark=1)
    assert ("content-type", "text/event-stream") in reply.headers.items()
    await session.call("release")
    assert (await messages_of(reply))[-1]["result"] == {"mark": 1}


async def test_a_client_that_accepts_only_json_gets_no_stream(session):
    reply = await session.http("POST", rpc(say=[NOTE]), [("accept", "application/json")])
    assert methods(await messages_of(reply)) == [None]
    assert (await session.http("POST", [rpc()], [("accept", "application/json")])).status == 406


async def test_line_breaks_cannot_split_a_message(session):
    body = b'{"jsonrpc": "2.0",\r\n"method": "note",\n"params": {"a": "\\n\\ud83d\xe2\x80\xa8"}}'
    assert (await session.http("POST", body)).status == 202
    assert (await received_by(session))[-1]["params"] == {"a": "\n\ud83d\u2028"}


async def test_a_batch_is_answered_in_full(session):
    reply = await session.http("POST", [rpc(id="a"), rpc("note", id=None), rpc(id="b")])
    assert [message["id"] for message in await messages_of(reply)] == ["a", "b"]


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"\xff",
        b"[]",
        b"7",
        b"[" * 100_000,
        b'{"jsonrpc": "2.0", "id": 1, "method": "x", "params": {"n": NaN}}',
        b'{"jsonrpc": "2.0", "id": 1, "method": "x", "params": {"n": 1e999}}',
        {"id": 1, "method": "ping"},
        {"jsonrpc": "2.0", "id": 1},
        rpc(id=[1]),
        rpc(method=7),
        [rpc("initialize")],
        rpc("initialize", id=None),
    ],
    ids=lambda body: repr(body)[-40:],
)
async def test_a_malformed_body_is_400_and_starts_nothing(stdio, body):
    reply = await Caller(stdio(), session="any").http("POST", body)
    assert reply.status == 400
    assert (await messages_of(reply))[0]["error"]["code"] in (-32700, -32600)


async def test_requests_without_a_session_or_an_envelope_are_refused(stdio):
    caller = Caller(stdio())
    assert (await caller.http("POST", rpc())).status == 400
    assert (await caller.http("POST", rpc(id=None))).status == 400
    assert (await caller.http("GET")).status == 405
    assert (await caller.http("DELETE")).status == 405


async def test_sessionless_clients_may_use_the_same_id_and_progress_token(stdio):
    caller = Caller(stdio())
    calls = [
        asyncio.create_task(caller.post(then="hold", mark=mark, _meta={"progressToken": "t"}))
        for mark in (10, 20)
    ]
    await asyncio.sleep(0)
    await caller.call("release")
    for mark, call in zip((10, 20), calls, strict=True):
        progress, answer = await messages_of(await call)
        assert progress["params"] == {"progressToken": "t", "progress": mark}
        assert (answer["id"], answer["result"]) == (1, {"mark": mark})


async def test_a_sessionless_client_cannot_cancel_anothers_call(stdio):
    caller = Caller(stdio())
    held = await caller.hold(mark=1)
    cancel = rpc("notifications/cancelled", id=None, requestId=1)
    reply = await caller.http("POST", cancel, [("mcp-protocol-version", "2026-07-28")])
    assert reply.status == 202
    await caller.call("release")
    assert (await messages_of(held))[-1]["result"] == {"mark": 1}


async def test_a_log_line_that_may_be_another_calls_is_dropped(stdio):
    caller = Caller(stdio())
    held = await caller.hold()
    assert methods(await messages_of(await caller.post("release", say=[NOTE]))) == [None]
    assert methods(await messages_of(held)) == ["notifications/message", None]


async def test_a_request_to_a_sessionless_client_is_refused_so_the_server_does_not_wait(stdio):
    caller = Caller(stdio())
    await caller.call(say=[ROOTS])
    refusal = (await received_by(caller))[-1]
    assert (refusal["id"], refusal["error"]["code"]) == ("s1", -32601)


async def test_the_server_can_end_a_subscription(stdio):
    end = {"method": "notifications/cancelled", "params": {"requestId": 1}}
    reply = await Caller(stdio()).post("subscriptions/listen", say=[end], then="hold")
    assert await body_of(reply) == b""


@pytest.mark.parametrize(("code", "status"), [(-32601, 404), (-32022, 400), (-32602, 200)])
async def test_sessionless_errors_have_their_http_status(stdio, code, status):
    assert (await Caller(stdio()).post(then="refuse", code=code)).status == status


@pytest.mark.parametrize("then", ["refuse", "crash"])
async def test_a_failed_probe_is_400_so_that_the_client_falls_back(stdio, then):
    reply = await Caller(stdio()).post("server/discover", id=9, then=then, code=-32601)
    assert (reply.status, (await messages_of(reply))[0]["id"]) == (400, 9)


@pytest.mark.parametrize("how", ["notification", "disconnect"])
async def test_cancellation_reaches_the_server_under_the_id_that_it_knows(session, how):
    held = await session.hold(id="mine")
    if how == "disconnect":
        held.close()
    else:
        await session.post("notifications/cancelled", id=None, requestId="mine")
        assert methods(await messages_of(held)) == ["notifications/message"]
    call, cancel = (await received_by(session))[-2:]
    assert cancel["method"] == "notifications/cancelled"
    assert cancel["params"]["requestId"] == call["id"]


async def test_a_late_answer_does_not_pass_for_a_new_call_with_the_same_id(session):
    (await session.hold(id=1, mark="old")).close()
    current = await session.hold(id=1, mark="new")
    await session.call("release")
    assert (await messages_of(current))[-1]["result"] == {"mark": "new"}


async def test_a_server_request_rides_the_open_call_and_its_response_goes_back(session):
    listening = await session.http("GET")
    held = await session.post(say=[CHANGED, ROOTS], then="hold")
    assert methods(events_in(await held.read())) == ["roots/list"]
    assert methods(events_in(await listening.read())) == [CHANGED["method"]]
    response = {"jsonrpc": "2.0", "id": "s1", "result": {"roots": []}}
    assert (await session.http("POST", response)).status == 202
    assert (await received_by(session))[-1] == response


async def test_messages_wait_for_a_stream_and_only_the_newest_are_kept(session):
    bulky = {"method": "bulky", "params": {"text": "x" * 100_000}}
    json_only = [("accept", "application/json")]
    await session.http("POST", rpc(say=[bulky], repeat=30), json_only)
    await session.http("POST", rpc(say=[ROOTS]), json_only)
    waiting = await (await session.http("GET")).read()
    assert methods(events_in(waiting))[-2:] == ["bulky", "roots/list"]
    assert len(waiting) < 1.1 * bridge.MAX_BACKLOG_BYTES


async def test_a_new_get_stream_takes_over(session):
    old, new = await session.http("GET"), await session.http("GET")
    await session.call(say=[CHANGED])
    assert await old.read() == b""
    assert methods(events_in(await new.read())) == [CHANGED["method"]]


async def test_a_slow_reader_holds_the_process_back_and_loses_nothing(session):
    note = {"method": "notifications/message", "params": {"data": "x" * 50_000}}
    reply = await session.post(say=[note], repeat=200)
    await eventually(lambda: reply.buffered > exchange.WINDOW)
    await asyncio.sleep(0.1)
    assert reply.buffered < 2 * exchange.WINDOW
    assert len(await messages_of(reply)) == 201


async def test_input_for_a_process_that_does_not_read_is_bounded(session):
    await session.call(then="freeze")
    with pytest.raises(BackendError) as failure:
        for _ in range(10):
            await session.post("note", id=None, text="x" * 1_000_000)
    assert failure.value.status == 503


async def test_unanswered_calls_are_bounded(session):
    await session.http("POST", [rpc(id=n, then="hold") for n in range(bridge.MAX_CALLS)])
    with pytest.raises(BackendError) as failure:
        await session.post()
    assert failure.value.status == 503
