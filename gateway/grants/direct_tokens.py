"""Tokens of the provider's that the gateway has no record of."""

from gateway.config.models.settings import Settings
from gateway.errors import InvalidToken
from gateway.provider.opaque import UNKNOWN_CLIENT
from gateway.provider.values import VerifiedToken


def grants_can_be_narrower(settings: Settings) -> bool:
    """Whether the settings let a grant allow less than the provider's token alone would.

    Rechecks alone do not count: they are on by default, and with no `audience` the only direct
    tokens are those of the gateway's own client. `recheck_max_stale` asks for a firm bound.
    """
    has_limits = settings.restrictions or settings.services or settings.scopes
    if has_limits or settings.provider.recheck_max_stale is not None:
        return True
    # A decision point is told which app is calling, and only the grant knows that.
    return settings.decision_point is not None or len(settings.servers) > 1


def check_direct_token(settings: Settings, token: VerifiedToken) -> None:
    if not settings.accepts_direct_tokens:
        raise InvalidToken("direct tokens are switched off")
    # A user gets a token for the gateway's own client through a grant. The store has forgotten it.
    may_be_own = token.client_id in (settings.provider.client_id, UNKNOWN_CLIENT)
    if may_be_own and token.identity.machine is None and grants_can_be_narrower(settings):
        raise InvalidToken("it may be a grant's, but the store has no record of the grant")
