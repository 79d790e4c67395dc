from contextlib import AsyncExitStack
from dataclasses import dataclass

import aiohttp
import pytest
from yarl import URL

from gateway.config.models.provider import ProviderSettings
from gateway.demo.users import EDITOR
from gateway.provider.provider import Provider
from gateway.provider.values import ProviderTokens
from tests.support.base_providers import Auth0, changed
from tests.support.providers import fake_provider

CALLBACK = "https://mcp.example.com/oauth/callback"
RESOURCE = "https://mcp.example.com/mcp"
# RFC 7636, appendix B.
VERIFIER = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
CHALLENGE = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"


class StoppedClock:
    """Moves only when told to, so that ten-second throttles hold on a slow machine."""

    now = 1_800_000_000.0

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds


@dataclass
class Rig:
    """A `Provider`, and the fake that it talks to over a socket."""

    fake: Auth0
    provider: Provider

    async def url(self, **options):
        fixed = {"state": "state", "nonce": "nonce", "code_challenge": CHALLENGE}
        return URL(await self.provider.authorization_url(**fixed, **options))

    async def callback(self, email=EDITOR, **options):
        url = (await self.url(**options)).update_query(login_hint=email)
        async with aiohttp.request("GET", url, allow_redirects=False) as response:
            query = URL(response.headers["Location"]).query
        assert "error" not in query, query
        return query

    async def redeem(self, query, **options):
        options = {"iss": query.get("iss"), **options}
        return await self.provider.redeem_code(query["code"], VERIFIER, **options)

    async def tokens(self, email=EDITOR, **options):
        return await self.redeem(await self.callback(email, **options))

    async def refresh(self, refresh_token, requested=()):
        return await self.provider.renew(ProviderTokens("", 0, refresh_token, None, (*requested,)))

    async def sign_in(self, email=EDITOR, **options):
        tokens = await self.tokens(email, **options)
        return tokens, await self.provider.identify(tokens, nonce="nonce")

    async def verify(self, token, audience=None):
        return await self.provider.verify(token, audience=audience)

    async def verify_seen(self, tokens, identity):
        return await self.provider.verify(
            tokens.access_token, audience=None, issued_to=identity, expires_at=tokens.expires_at
        )

    def jwt(self, headers=None, **changes):
        """A machine's access token, as Auth0 shapes it. None removes a claim."""
        claims = self.fake.base_claims("machine@clients", self.fake.audience, 86_400)
        return self.fake.sign(changed(claims | {"azp": "machine"}, changes), headers)


@pytest.fixture
def clock():
    return StoppedClock()


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def attach(stack, clock):
    """Connects a new `Provider` to a fake."""

    def attach(fake, **changes):
        settings = ProviderSettings(**fake.settings(**{"timeout": 120, **changes}))
        provider = Provider(settings, callback_url=CALLBACK, clock=clock)
        stack.push_async_callback(provider.close)
        return Rig(fake, provider)

    return attach


@pytest.fixture
def start(stack, attach, clock):
    """Starts the named fake, and connects a `Provider` to it."""

    async def start(name="auth0", **changes):
        serving = fake_provider(name, callback_url=CALLBACK, resource=RESOURCE, clock=clock)
        return attach(await stack.enter_async_context(serving), **changes)

    return start


@pytest.fixture
async def rig(start):
    return await start()
