"""What an app that registered under the shared id calls itself.

The shared id says nothing of who registered. But an app on the user's device registers from the
browser's own address, moments before it opens the browser at the same redirect URI.
"""

import json
from contextlib import suppress
from dataclasses import dataclass

from gateway.clients.redirects import well_formed
from gateway.clients.strangers import caller_network, take_share
from gateway.clock import Clock
from gateway.config.values import Rate
from gateway.errors import RateLimited, Unavailable
from gateway.keys.digests import digest
from gateway.store.engine import Engine
from gateway.store.limiter import Limiter

NAME_SECONDS = 600
_MOST_URIS = 4
_DISPUTED = ""


@dataclass(frozen=True)
class AppNames:
    engine: Engine
    limiter: Limiter
    rate: Rate
    clock: Clock

    async def note(self, name: str, redirect_uris: tuple[str, ...]) -> None:
        """A registration under the shared id works without the store, so this never fails."""
        expires_at = self.clock() + NAME_SECONDS
        local = [uri for uri in redirect_uris if well_formed(uri).is_local][:_MOST_URIS]
        with suppress(RateLimited, Unavailable):
            for key in map(_key, local):
                await take_share(self.limiter, "app_names", self.rate)
                is_first = await self.engine.add(key, name, expires_at)
                # Of two names for one redirect, neither is known to be this sign-in's.
                if not is_first and not await self.engine.swap(key, name, name, expires_at):
                    await self.engine.put(key, _DISPUTED, expires_at)

    async def find(self, redirect_uri: str) -> str:
        uri = well_formed(redirect_uri)
        # Some apps register a loopback URI with no port, and then choose one (RFC 8252 §7.3).
        spellings = dict.fromkeys((redirect_uri, uri.key)) if uri.is_local else ()
        with suppress(Unavailable):
            for spelling in spellings:
                if (name := await self.engine.get(_key(spelling))) is not None:
                    return name
        return ""


def _key(redirect_uri: str) -> str:
    return f"appname:{digest(json.dumps([caller_network(), redirect_uri]))}"
