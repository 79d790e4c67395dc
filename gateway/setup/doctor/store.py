"""The store. Nothing here creates one, makes keys or reseals them."""

import os
import secrets
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

from gateway.app.secret_key import secret_key
from gateway.clock import Clock
from gateway.config.models.settings import Settings
from gateway.errors import OperatorError
from gateway.keys.keyring import Keyring, open_keyring
from gateway.setup.doctor.findings import Area, split_advice
from gateway.store.engine import Engine
from gateway.store.opening import check_store_url, open_store, require_driver
from gateway.store.postgres.url import PostgresTarget
from gateway.store.redis.url import RedisTarget
from gateway.store.store import Store

CHECKS = ("reachable", "writable", "secret_key", "durability")

_REACH_IT = "Check `store`: its address and login, and that the database is up."
_FREE_IT = "Free some disk or memory. The database must be a primary, and its user able to write."
_START_IT = (
    "The gateway makes it at its first start. If it has run before, then this is not its store: "
    "run doctor where the gateway runs, with the same settings."
)
_PROBE_SECONDS = 60


@dataclass(frozen=True, slots=True)
class StoreFacts:
    store: Store | None = None
    key_ids: frozenset[str] | None = None
    """Empty before the gateway's first start. None if the store could not be read."""
    keyring: Keyring | None = None


async def check_store(
    area: Area, settings: Settings, clock: Clock, stack: AsyncExitStack
) -> StoreFacts:
    """The store stays open until `stack` closes."""
    url = settings.store.get_secret_value()
    target = check_store_url(url)
    if isinstance(target, Path) and not (os.path.exists(target) and os.path.getsize(target)):
        _unmade_file(area, target)
        return StoreFacts(key_ids=frozenset())
    async with area.checking("reachable", _REACH_IT):
        if isinstance(target, PostgresTarget) and await _unmade_tables(area, target, stack):
            return StoreFacts(key_ids=frozenset())
        store = await _open_as_it_is(url, clock, stack)
        keys = await store.find_keys()
        place = _place(target)
        if keys:
            area.ok("reachable", place)
        else:
            area.warn("reachable", f"{place} answers, but holds no gateway's keys.", _START_IT)
    if area.failed("reachable"):
        return StoreFacts()
    async with area.checking("writable", _FREE_IT):
        await _write_and_remove(store.engine, clock)
        area.ok("writable", "A test entry was written and removed.")
    keyring = None
    if keys is None:
        area.skip("secret_key", "The store has no keys to open yet.")
    else:
        async with area.checking("secret_key", _REACH_IT):
            keyring = await _keyring(area, settings, store, clock)
    async with area.checking("durability", _REACH_IT):
        _durability(area, await store.engine.durability_warnings())
    key_ids = frozenset(key.id for key in keys.signing_keys) if keys else frozenset()
    return StoreFacts(store, key_ids, keyring)


def _unmade_file(area: Area, file: Path) -> None:
    area.warn("reachable", f"There is no store at {file} yet.", _START_IT)
    nearest = next(folder for folder in file.parents if os.path.exists(folder))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        area.ok("writable", f"This user can create it under {nearest}")
    else:
        area.fault(
            "writable",
            f"{nearest} is not a folder that this user can write.",
            "Point `store` at one that is. In a container, mount a volume there.",
        )
    area.skip_rest("There is no store yet.")


async def _unmade_tables(area: Area, target: PostgresTarget, stack: AsyncExitStack) -> bool:
    """Reports on a PostgreSQL that no gateway has used. False, and no report, if one has."""
    require_driver(target)
    from gateway.store.postgres import tables
    from gateway.store.postgres.client import Client
    from gateway.store.postgres.durability import durability_warnings

    client = Client(target)
    stack.push_async_callback(client.close)
    if await tables.tables_exist(client, target.prefix):
        return False
    may_create, warnings = await tables.may_create_tables(client), await durability_warnings(client)
    area.warn("reachable", f"{_place(target)} answers, but has no gateway's tables.", _START_IT)
    if may_create:
        area.ok("writable", "This user can create them.")
    else:
        area.fault("writable", "This user cannot create them.", tables.ALLOW_CREATING)
    area.skip("secret_key", "The store has no keys to open yet.")
    _durability(area, warnings)
    return True


async def _open_as_it_is(url: str, clock: Clock, stack: AsyncExitStack) -> Store:
    """A Redis that no gateway has used is only viewed, since `open_store` would mark it."""
    if isinstance(target := check_store_url(url), RedisTarget):
        require_driver(target)
        from gateway.store.redis.client import Client
        from gateway.store.redis.engine import RedisEngine

        client = Client(target)
        stack.push_async_callback(client.close)
        if await client.read("GET", f"{target.prefix}format") is None:
            return Store(RedisEngine(client, target.prefix, clock), clock)
    store = await open_store(url, clock)
    stack.push_async_callback(store.engine.close)
    return store


def _place(target: Path | PostgresTarget | RedisTarget) -> str:
    if isinstance(target, PostgresTarget):
        return f"PostgreSQL at {', '.join(target.hosts) or 'its default address'}"
    if isinstance(target, RedisTarget):
        return "Redis at " + ", ".join(f"{host}:{port}" for host, port in target.addresses)
    return str(target)


async def _write_and_remove(engine: Engine, clock: Clock) -> None:
    key = f"doctor:{secrets.token_hex(8)}"
    await engine.add(key, "", clock() + _PROBE_SECONDS)  # On Redis it needs EVAL, as calls do.
    await engine.take(key)


async def _keyring(area: Area, settings: Settings, store: Store, clock: Clock) -> Keyring:
    # Given both secrets at once, `open_keyring` would reseal the keys.
    secret = secret_key(settings, store_is_new=False)
    try:
        keyring = await open_keyring(store, secret, None, clock)
    except OperatorError:
        if settings.previous_secret_key is None:
            raise
        previous = settings.previous_secret_key.get_secret_value()
        keyring = await open_keyring(store, previous, None, clock)
        area.warn(
            "secret_key",
            "The store's keys are still sealed under previous_secret_key.",
            "Restart the gateway, which reseals them. Then remove previous_secret_key.",
        )
    else:
        area.ok("secret_key", "It opens the store's keys.")
    return keyring


def _durability(area: Area, warnings: list[str]) -> None:
    for warning in warnings:
        area.warn("durability", *split_advice(warning, "Check the database's settings."))
    if not warnings:
        area.ok("durability", "Nothing in its set-up would make it forget a revocation.")
