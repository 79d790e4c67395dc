"""What a check comes to, and the rules that every check runs under."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Literal, Self

from gateway.errors import InvalidToken, OperatorError, Unavailable
from gateway.observe.redaction import REDACTED, redact_text
from gateway.provider.values import GrantRefused

Status = Literal["ok", "warning", "fault", "skipped"]
Details = Mapping[str, object]

_LONGEST_QUOTE = 300
_SHORTEST_SECRET = 8  # Blanking a header value such as `1` would only garble the text.
_MOST_NAMES = 20


@dataclass(frozen=True, slots=True)
class Finding:
    area: str
    check: str
    status: Status
    summary: str
    remedy: str | None = None
    """Every warning and fault has one."""
    details: Details = field(default_factory=dict)
    server: str | None = None
    """The path of the MCP server that it is about."""


@dataclass(frozen=True)
class Area:
    """A group of checks. On leaving it, those that were never reached are reported as skipped."""

    name: str
    checks: Sequence[str]
    report: Callable[[Finding], None]
    deadline: float
    server: str | None = None
    _statuses: dict[str, Status] = field(default_factory=dict)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            unmet = [check for check, status in self._statuses.items() if status != "ok"]
            self.skip_rest(f"Depends on {self.name}.{unmet[-1]}." if unmet else "Not reached.")

    def ok(self, check: str, summary: str, details: Details | None = None) -> None:
        self._note(check, "ok", summary, None, details)

    def warn(self, check: str, summary: str, remedy: str, details: Details | None = None) -> None:
        self._note(check, "warning", summary, remedy, details)

    def fault(self, check: str, summary: str, remedy: str, details: Details | None = None) -> None:
        self._note(check, "fault", summary, remedy, details)

    def skip(self, check: str, why: str) -> None:
        self._note(check, "skipped", why, None, None)

    def skip_rest(self, why: str) -> None:
        for check in self.checks:
            if check not in self._statuses:
                self.skip(check, why)

    def failed(self, *checks: str) -> bool:
        return any(self._statuses.get(check) == "fault" for check in checks)

    @asynccontextmanager
    async def checking(self, check: str, remedy: str) -> AsyncIterator[None]:
        """Hold the block to the deadline, and report what it raises as this check's fault.

        `remedy` is for a failure that does not bring its own.
        """
        try:
            async with asyncio.timeout(self.deadline):
                yield
        except TimeoutError:
            self.fault(check, f"No answer in {self.deadline:g} seconds.", remedy)
        except OperatorError as error:
            self.fault(check, *split_advice(str(error), remedy))
        except Unavailable as error:
            cause, _, advice = error.cause.partition("; ")
            summary = f"The {error.part} cannot be used: {cause.rstrip('.')}."
            self.fault(check, summary, sentence(advice) or remedy)
        except (InvalidToken, GrantRefused) as error:
            cause, _, advice = str(error).partition("; ")
            self.fault(check, sentence(cause), sentence(advice) or remedy)

    def _note(
        self, check: str, status: Status, summary: str, remedy: str | None, details: Details | None
    ) -> None:
        self._statuses[check] = status
        self.report(Finding(self.name, check, status, summary, remedy, details or {}, self.server))


def split_advice(message: str, otherwise: str) -> tuple[str, str]:
    """The gateway's messages to operators say what is wrong, and then what to do."""
    wrong, _, advice = message.partition(". ")
    return (f"{wrong}.", advice) if advice else (message, otherwise)


def without(secrets: Iterable[str | None], text: str) -> str:
    for secret in secrets:
        if secret and len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, REDACTED)
    return text


def quoted(text: object, secrets: Iterable[str | None] = ()) -> str:
    """Another party's words, which may repeat a credential that it was sent."""
    return f'"{redact_text(without(secrets, str(text)), _LONGEST_QUOTE)}"'


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def sentence(clause: str) -> str:
    if not clause:
        return clause
    begins_with_a_name = "_" in clause.partition(" ")[0]  # such as http_proxy, whose case matters
    first = clause[0] if begins_with_a_name else clause[0].upper()
    return first + clause[1:] + ("" if clause[-1] in ".?" else ".")
