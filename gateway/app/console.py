"""Runs one of the operator's commands against the live store."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from gateway.app.resources import opened
from gateway.app.wiring.grants import GrantParts
from gateway.config.loader import load_settings
from gateway.config.models.settings import Settings
from gateway.errors import OAuthError, OperatorError
from gateway.grants.administration import Administration
from gateway.grants.personal_tokens import PersonalTokens
from gateway.grants.user_sessions import UserSessions
from gateway.keys.keyring import Keyring
from gateway.observe.lines import STDERR
from gateway.observe.logs import configure_logging
from gateway.store.opening import sqlite_path

T = TypeVar("T")


@dataclass(frozen=True)
class Console:
    settings: Settings
    administration: Administration
    personal_tokens: PersonalTokens
    user_sessions: UserSessions
    keyring: Keyring


def run_on_store(
    config: Path | None, work: Callable[[Console], Awaitable[T]], *, may_create: bool = False
) -> T:
    settings = load_settings(config)
    configure_logging(settings.log)
    database = sqlite_path(settings.store.get_secret_value())
    # Revoking in a new, empty store would look like success.
    if database and not database.exists() and not may_create:
        raise OperatorError(
            f"There is no store at {database}. Is this the gateway's settings file?"
        )
    try:
        return asyncio.run(_run(settings, work))
    except OAuthError as error:
        raise OperatorError(error.description) from None


async def _run(settings: Settings, work: Callable[[Console], Awaitable[T]]) -> T:
    async with opened(settings, time.time, audit_stream=STDERR) as resources:
        parts = GrantParts(settings, resources)
        return await work(
            Console(
                settings,
                parts.administration,
                parts.personal_tokens,
                parts.user_sessions,
                resources.keyring,
            )
        )
