"""Whether a request comes from the client that it names."""

from dataclasses import dataclass

from gateway.clients.client import Client, invalid_client
from gateway.clients.credentials import Credentials
from gateway.clients.documents import Documents
from gateway.clients.strangers import take_share
from gateway.clock import Clock
from gateway.config.models.settings import Settings
from gateway.errors import InvalidToken
from gateway.keys.digests import digest, matches
from gateway.provider import jwts
from gateway.store.limiter import Limiter
from gateway.store.store import Store

SECRET_METHODS = ("client_secret_basic", "client_secret_post")
AUTH_METHODS = ("none", *SECRET_METHODS, "private_key_jwt")
ASSERTION_ALGORITHMS = jwts.ALGORITHMS
# Each `jti` is stored until its assertion expires.
MAX_ASSERTION_SECONDS = 3600
# Anyone can publish a hundred keys under one name, and each try holds up the event loop.
MAX_KEYS_TRIED = 4

# The slash is for clients whose URL type adds one to a bare origin.
_AUDIENCE_PATHS = ("", "/", "/oauth/token", "/token")


@dataclass(frozen=True)
class Authentication:
    settings: Settings
    documents: Documents
    store: Store
    limiter: Limiter
    clock: Clock

    async def check(self, client: Client, credentials: Credentials) -> None:
        """What was presented must be right, even from a client that could have sent nothing."""
        if credentials.assertion:
            try:
                await self._check_assertion(client, credentials.assertion)
            except InvalidToken as problem:
                raise invalid_client(f"The client assertion is refused: {problem}.") from None
        elif credentials.secret_readings:
            expected = client.secret_digest
            if not (expected and any(matches(s, expected) for s in credentials.secret_readings)):
                raise invalid_client("The client secret is wrong, or this client has none.")
        elif not client.public:
            raise invalid_client("This client must authenticate.")

    async def _check_assertion(self, client: Client, assertion: jwts.Jws) -> None:
        """RFC 7523 3."""
        jwts.check_header(assertion)
        claims, now = assertion.claims, self.clock()
        if not claims.get("iss") == claims.get("sub") == client.id:
            raise InvalidToken("iss and sub must both be the client_id")
        # With a foreign audience beside ours, that other server could replay the assertion here.
        audiences = set(jwts.texts(claims, "aud"))
        own = {self.settings.public_url + path for path in _AUDIENCE_PATHS}
        if not audiences or not audiences <= own:
            raise InvalidToken("aud must be the gateway's issuer or token endpoint, and no other")
        expires_at = jwts.check_times(claims, now)
        if expires_at > now + MAX_ASSERTION_SECONDS + jwts.LEEWAY:
            raise InvalidToken(f"it may last {MAX_ASSERTION_SECONDS} seconds at most")
        jti = jwts.text(claims, "jti")
        if jti is None:
            raise InvalidToken("jti is required")
        jwts.verify_signature(assertion, await self._keys_for(client, assertion))
        await self._spend(client, jti, expires_at)

    async def _keys_for(self, client: Client, assertion: jwts.Jws) -> list[jwts.Key]:
        for recheck in (False, True):
            keys = jwts.parse_jwks(await self.documents.jwks_of(client, recheck=recheck))
            if named := [key for key in keys if key.is_named_by(assertion)]:
                return named[:MAX_KEYS_TRIED]
        return []

    async def _spend(self, client: Client, jti: str, expires_at: float) -> None:
        if not client.established:
            # Anyone can make up a client with a key, and each of its assertions adds a row.
            await take_share(self.limiter, "stranger_assertions", self.settings.limits.sign_ins)
        # The margin covers a replica whose clock is behind this one's.
        forget_at = expires_at + jwts.LEEWAY
        if not await self.store.spend_assertion(f"client:{client.id}", digest(jti), forget_at):
            raise InvalidToken("its jti was used before")
