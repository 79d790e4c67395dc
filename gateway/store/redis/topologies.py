"""The three ways of reaching Redis, as the library's clients with the same methods."""

import asyncio
from contextlib import suppress
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from gateway.store.redis.url import Login, RedisTarget

_REPLY_SECONDS = 1.5
# Short, so that one silent Sentinel leaves time to ask the next.
_SENTINEL_REPLY_SECONDS = 0.5
_FOLLOW_SECONDS = 0.25

Argument = bytes | str | int | float


class Single:
    def __init__(self, client: Any) -> None:
        self._client = client

    async def send(self, *command: Argument, node: str | None = None) -> Any:
        return await self._client.execute_command(*command)

    async def primaries(self) -> list[str]:
        return ["primary"]

    async def drop_idle_connections(self) -> None:
        await self._client.connection_pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        await self._client.aclose()


class Monitored(Single):
    def __init__(self, target: RedisTarget) -> None:
        self._sentinel = Sentinel(
            target.addresses,
            sentinel_kwargs=_options(target, target.sentinel_login, _SENTINEL_REPLY_SECONDS),
            db=target.db,
            **_options(target, target.login, _REPLY_SECONDS),
        )
        super().__init__(self._sentinel.master_for(target.service))
        self._following = asyncio.create_task(self._follow_primary())

    async def _follow_primary(self) -> None:
        # After a planned failover the old primary takes writes for several more seconds, and then
        # discards them. Asking makes the pool drop its connections to a primary that was replaced.
        while True:
            await asyncio.sleep(_FOLLOW_SECONDS)
            with suppress(RedisError, OSError):
                await self._client.connection_pool.get_master_address()

    async def close(self) -> None:
        self._following.cancel()
        await asyncio.gather(self._following, return_exceptions=True)
        await asyncio.gather(super().close(), self._sentinel.aclose())


class Cluster:
    def __init__(self, target: RedisTarget) -> None:
        self._client = RedisCluster(
            startup_nodes=[ClusterNode(host, port) for host, port in target.addresses],
            # The URL's names stay in use, for when every node comes back at a new address.
            dynamic_startup_nodes=False,
            **_options(target, target.login, _REPLY_SECONDS),
        )

    async def send(self, *command: Argument, node: str | None = None) -> Any:
        """Run a command once, on `node` or else where its key lives."""
        if node is None:
            return await self._client.execute_command(*command)
        if (found := self._client.get_node(node_name=node)) is None:
            raise RedisError(f"{node} left the cluster")
        reply = await self._client.execute_command(*command, target_nodes=found)
        # The library gives this reply one cursor for each node.
        return (reply[0][node], reply[1]) if command[0] == "SCAN" else reply

    async def primaries(self) -> list[str]:
        await self._client.initialize()
        return [node.name for node in self._client.get_primaries()]

    async def drop_idle_connections(self) -> None:
        """The library drops a replaced node's itself, and those of the other nodes are sound."""

    async def close(self) -> None:
        await self._client.aclose()


def topology_of(target: RedisTarget) -> Single | Cluster:
    if target.topology == "sentinel":
        return Monitored(target)
    if target.topology == "cluster":
        return Cluster(target)
    host, port = target.addresses[0]
    options = _options(target, target.login, _REPLY_SECONDS)
    return Single(Redis(host=host, port=port, db=target.db, **options))


def _options(target: RedisTarget, login: Login, seconds: float) -> dict[str, Any]:
    return {
        "username": login.username,
        "password": login.password,
        "socket_timeout": seconds,
        "socket_connect_timeout": seconds,
        "socket_keepalive": True,
        "protocol": 2,
        # By default the library sends a command again when its reply is lost. A `take` or an `add`
        # that ran twice would report that someone else had won.
        "retry": Retry(NoBackoff(), 0),
        **({"ssl": True, **target.tls_files} if target.tls else {}),
    }
