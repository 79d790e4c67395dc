import pytest

from gateway.app import request_loop
from tests.support.serving import connect, site

__all__ = ["connect", "site"]


@pytest.fixture(params=["the usual loop", "aiohttp's loop"])
def either_loop(request, monkeypatch):
    if request.param == "aiohttp's loop":
        monkeypatch.setattr(request_loop, "KNOWS_AIOHTTP", False)
