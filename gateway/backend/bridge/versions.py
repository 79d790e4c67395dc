"""The headers that 2026-07-28 demands. The server behind a bridge never sees them."""

from multidict import CIMultiDict

from gateway.backend.bridge.messages import PROTOCOL_VERSION, Message, Refusal, is_request, member
from gateway.jsonrpc import INVALID_PARAMS

HEADER_MISMATCH = -32020

_FIRST_SESSIONLESS_VERSION = "2026-07-28"
_NAMING = {"tools/call": "name", "prompts/get": "name", "resources/read": "uri"}


def is_sessionless(message: Message, headers: CIMultiDict[str]) -> bool:
    if is_request(message):
        return PROTOCOL_VERSION in member(message, "params", "_meta")
    return _claims_sessionless(headers)


def check_headers(request: Message, headers: CIMultiDict[str]) -> None:
    """That an `Mcp-Name` agrees with the body is checked earlier, for every kind of server."""
    method, meta = request["method"], member(request, "params", "_meta")
    if PROTOCOL_VERSION not in meta:
        if _claims_sessionless(headers) and method != "initialize":
            text = f"With this MCP-Protocol-Version, params._meta must hold {PROTOCOL_VERSION}."
            raise Refusal(400, text, INVALID_PARAMS)
        return
    if headers.getall("mcp-protocol-version", []) != [meta[PROTOCOL_VERSION]]:
        raise _mismatch("MCP-Protocol-Version", "the version in params._meta")
    if headers.getall("mcp-method", []) != [method]:
        raise _mismatch("Mcp-Method", "the method")
    if method in _NAMING and "mcp-name" not in headers:
        raise _mismatch("Mcp-Name", f"params.{_NAMING[method]}")


def _claims_sessionless(headers: CIMultiDict[str]) -> bool:
    return headers.get("mcp-protocol-version", "") >= _FIRST_SESSIONLESS_VERSION


def _mismatch(header: str, part: str) -> Refusal:
    return Refusal(400, f"The {header} header must repeat {part}.", HEADER_MISMATCH)
