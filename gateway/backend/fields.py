"""What may be written as an HTTP header (RFC 9110, section 5)."""

import re

_NAME = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_SEPARATOR = re.compile(r"[^a-z0-9]")


def is_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def is_value(value: str) -> bool:
    return _CONTROL.search(value) is None


def fold(name: str) -> str:
    """CGI-style servers read `X_Api_Key`, `X.Api.Key` and `x-api-key` as one header."""
    return _SEPARATOR.sub("-", name.lower())
