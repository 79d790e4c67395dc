"""Asks the provider whether a session in use still holds, by refreshing its token early.

The time of the last answer is stored with the session and read again under its lock, so the
provider is asked once an interval however many replicas there are.
"""

import zlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import structlog

from gateway.clock import Clock
from gateway.errors import OAuthError, Unavailable
from gateway.grants.grants import Grants
from gateway.grants.provider_sessions import ProviderSessions, S, confirmation_of
from gateway.grants.recheck_queue import RecheckQueue
from gateway.observe.metrics import Metrics
from gateway.provider.values import AnswerLost, GrantRefused, InteractionRequired
from gateway.store.records import Grant, ProviderSession, UserSession
from gateway.store.store import REVOCATION_LIST_SECONDS, Store

log = structlog.get_logger()

OnRefusal = Callable[[], Awaitable[None]]

LONGEST_CACHE_SECONDS = REVOCATION_LIST_SECONDS / 2
# A recheck is due a little before its interval is over, so that its answer arrives within it.
_EARLIEST, _LATEST = 0.94, 0.99
_FIRST_RETRY_SECONDS = 30


@dataclass(frozen=True)
class Rechecks:
    interval: float
    max_stale: float | None
    patience: float
    """How long a call waits for a recheck."""
    store: Store
    grants: Grants
    sessions: ProviderSessions
    queue: RecheckQueue
    metrics: Metrics
    clock: Clock

    async def before_use(
        self, session: S, *, always_wait: bool = False, on_refusal: OnRefusal | None = None
    ) -> S | None:
        """The session, after a recheck if its use has to wait for one. None if it has ended."""
        if not self.sessions.can_renew(session):
            return session
        recheck = partial(self._recheck, session, on_refusal)
        is_due = self.clock() >= self._due_at(session)
        if is_due and self.queue.may_ask and (always_wait or self._must_wait(session)):
            await self.queue.run_now(session.id, recheck, self.patience)
            after = await self._reread(session)
            if after is None or after.id != session.id or _is_refused(after):
                return after
            if confirmation_of(after).doubted and not confirmation_of(session).doubted:
                # What it waited for may have been the refusal of a grant that shares its session.
                return await self.before_use(after, always_wait=always_wait, on_refusal=on_refusal)
            session = after
        if self._is_too_stale(session):
            raise Unavailable("provider", "it has not confirmed this user for too long")
        now, due_at = self.clock(), self._due_at(session)
        self.queue.used_at[session.id] = now
        if due_at - now < self.interval / 2 and not always_wait:
            self.queue.plan(session.id, due_at, recheck)
        return session

    def cache_seconds(self, session: ProviderSession) -> float:
        """Short enough that a busy session is seen to be busy, and is seen when it is due."""
        if not self.sessions.can_renew(session):
            return LONGEST_CACHE_SECONDS
        last = confirmation_of(session).at
        moments = self._due_at(session), last + self.interval, last + (self.max_stale or 0)
        waits = (at - self.clock() for at in moments)
        return min([self._usual_cache_seconds, *(wait for wait in waits if wait > 0)])

    @property
    def _usual_cache_seconds(self) -> float:
        return min(LONGEST_CACHE_SECONDS, self.interval / 4)

    def _due_at(self, session: ProviderSession) -> float:
        last = confirmation_of(session)
        if last.doubted:
            return last.retry_at
        jitter = zlib.crc32(session.id.encode()) / 2**32  # the same on every replica
        share = _EARLIEST + (_LATEST - _EARLIEST) * jitter
        return max(last.at + self.interval * share, last.retry_at)

    def _must_wait(self, session: ProviderSession) -> bool:
        last, now = confirmation_of(session), self.clock()
        is_busy = now - self.queue.used_at.get(session.id, 0) < 2 * self._usual_cache_seconds
        is_overdue = now >= last.at + self.interval
        return last.doubted or (is_overdue and not is_busy) or self._is_too_stale(session)

    def _is_too_stale(self, session: ProviderSession) -> bool:
        if self.max_stale is None:
            return False
        return self.clock() - confirmation_of(session).at >= max(self.max_stale, self.interval)

    async def _reread(self, session: S) -> S | None:
        if isinstance(session, Grant):
            return await self.store.find_grant(session.id)
        return await self.store.find_user_session(session.identity.subject)

    async def _recheck(self, session: S, on_refusal: OnRefusal | None) -> None:
        try:
            try:
                await self._ask_if_due(session, on_refusal, is_retry=False)
            except AnswerLost:
                # The token may have been rotated. Providers forgive its reuse for seconds only.
                await self._ask_if_due(session, on_refusal, is_retry=True)
        except (Unavailable, InteractionRequired) as error:
            self.metrics.recheck("cannot_tell")
            log.warning("recheck.cannot_tell", user=session.identity.subject, cause=str(error))
            if isinstance(error, Unavailable):
                self.queue.note_outage(session.identity.subject, longest_pause=self.interval / 5)

    async def _ask_if_due(self, known: S, on_refusal: OnRefusal | None, *, is_retry: bool) -> None:
        async with self.sessions.lock(known.id):
            session = await self._reread(known)
            if session is None or session.id != known.id or _is_refused(session):
                return
            if self.clock() < self._due_at(session) or not (is_retry or self.queue.may_ask):
                return
            # A grant has the newest tokens of a session that its user's record shares.
            holder = await self.store.find_grant(session.id) or session
            try:
                await self._refresh(holder)
            except (Unavailable, InteractionRequired) as error:
                if is_retry or not isinstance(error, AnswerLost):
                    await self._postpone(session)
                raise
            except GrantRefused as refusal:
                self.metrics.recheck("refused")
                self.grants.record("oauth.recheck.refused", holder, "revoke", reason=str(refusal))
                await self.sessions.end_refused(holder, refusal)
                if on_refusal:
                    await on_refusal()
            else:
                self.metrics.recheck("confirmed")
            self.queue.note_answer()

    async def _refresh(self, holder: ProviderSession) -> None:
        with suppress(OAuthError):  # It ended meanwhile, or its new claims are not admitted.
            if isinstance(holder, Grant):
                renewed, _ = await self.sessions.refresh(holder, background=True)
                await self.grants.confirm_active(renewed)
            else:
                await self.sessions.refresh(holder, background=True)

    async def _postpone(self, session: ProviderSession) -> None:
        """By as long as it is overdue, which doubles the wait, unless a 503 depends on it."""
        last, now = confirmation_of(session), self.clock()
        overdue = 0 if self.max_stale is not None else now - last.at - self.interval
        wait = min(max(overdue, _FIRST_RETRY_SECONDS), self.interval)
        await self.store.record_confirmation(session, replace(last, retry_at=now + wait))


def _is_refused(session: ProviderSession) -> bool:
    return isinstance(session, UserSession) and session.refused
