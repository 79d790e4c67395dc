"""Reading a request, within a size and a deadline."""

import asyncio
from collections.abc import Callable
from urllib.parse import parse_qsl

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from gateway.errors import OAuthError
from gateway.http.framing import expects_continue
from gateway.http.params import Params

FORM_BYTES = 128 * 1024
_MOST_PARAMS = 500
_BROKEN_BODY = (web.RequestPayloadError, HttpProcessingError, ConnectionError)


async def read_body(
    request: web.BaseRequest,
    most: int,
    seconds: float,
    on_bytes: Callable[[int], None] = lambda _: None,
) -> bytes:
    """The listener decompresses nothing, so the bytes counted are the bytes held."""
    try:
        if not request.content.is_eof():
            return await _arriving(request, most, seconds, on_bytes)
        body = request.content.read_nowait()
    except TimeoutError:
        raise OAuthError("invalid_request", "The body came too slowly.", status=408) from None
    except _BROKEN_BODY:
        raise OAuthError("invalid_request", "The body is cut short or malformed.") from None
    if len(body) > most:
        raise _too_large(most)
    on_bytes(len(body))
    return body


async def _arriving(
    request: web.BaseRequest, most: int, seconds: float, on_bytes: Callable[[int], None]
) -> bytes:
    if (request.content_length or 0) > most:
        raise _too_large(most)
    if expects_continue(request):
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        request.writer.output_size = 0  # or aiohttp takes the reply itself as begun
    body = bytearray()
    async with asyncio.timeout(seconds):
        while chunk := await request.content.readany():
            if len(body) + len(chunk) > most:
                raise _too_large(most)
            on_bytes(len(chunk))
            body += chunk
    return bytes(body)


def _too_large(most: int) -> OAuthError:
    return OAuthError("invalid_request", f"The body is larger than {most} bytes.", status=413)


def read_query(request: web.BaseRequest) -> Params:
    return _params(request.raw_path.partition("?")[2].encode(errors="surrogateescape"))


async def read_form(request: web.BaseRequest, seconds: float) -> Params:
    if request.content_type != "application/x-www-form-urlencoded":
        raise OAuthError("invalid_request", "The body must be application/x-www-form-urlencoded.")
    return _params(await read_body(request, FORM_BYTES, seconds))


def _params(encoded: bytes) -> Params:
    try:
        pairs = parse_qsl(
            encoded.decode(), keep_blank_values=True, errors="strict", max_num_fields=_MOST_PARAMS
        )
    except ValueError:
        raise OAuthError("invalid_request", "The parameters are not UTF-8, or too many.") from None
    return Params(pairs)


def bearer_token(request: web.BaseRequest) -> str | None:
    """From the `Authorization` header only. Whatever is malformed goes on to fail as a token."""
    scheme, _, token = ", ".join(request.headers.getall("authorization", ())).partition(" ")
    return token.strip(" ") if scheme.lower() == "bearer" else None
