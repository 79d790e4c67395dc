"""What the account pages show. Every string here is plain text; the templates escape it."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True, kw_only=True)
class Visitor:
    """Who is signed in, for the top of the page and for its forms."""

    user: str
    csrf: str = field(repr=False)
    is_admin: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class AppRow:
    client: str
    """The key that the Revoke form posts."""
    name: str
    destination: str
    server: str
    scopes: tuple[str, ...]
    approved_at: float
    last_used_at: float | None
    verified: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class TokenRow:
    id: str
    name: str
    server: str
    scopes: tuple[str, ...]
    created_at: float
    expires_at: float
    last_used_at: float | None
    is_suspended: bool
