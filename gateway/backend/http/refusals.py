"""What the operator can write, when a server's reply shows that it was asked in the wrong way."""

from urllib.parse import urljoin

from multidict import MultiMapping
from yarl import URL

from gateway.config.models.servers import ServerSettings

MISDIRECTED = 421
REDIRECTS = (301, 302, 303, 307, 308)


def host_remedy(server: ServerSettings) -> str:
    """The SDKs' guards against DNS rebinding allow `localhost` with any port."""
    port = URL(server.url or "").explicit_port or 8000
    return f'Name the Host that it expects, as in `headers: {{Host: "localhost:{port}"}}`.'


def redirect_remedy(server: ServerSettings, headers: MultiMapping[str]) -> str:
    """For a redirect that was not followed."""
    url = URL(server.url or "")
    moved = public_form(headers.get("location", ""), url)
    if moved is None or not headers.get("location"):
        return "It names no address to go to. Check `url`."
    if moved == public_form("", url):
        return "It leads back to `url`. Check the server's routes, and any proxy in front of it."
    if url.scheme == "https" and moved.scheme == "http":
        return f"It leads to {moved}, which is not encrypted. Have the server redirect to https."
    return f"If that is the MCP server and not a sign-in page, write `url: {moved}`."


def public_form(reference: str, base: URL) -> URL | None:
    """A URL that a server gave, without the parts that may hold a secret."""
    try:
        url = URL(urljoin(str(base), reference))
        is_web = url.scheme in ("http", "https") and url.raw_host and len(url.raw_path) < 200
        return url.origin().with_path(url.path) if is_web else None
    except ValueError:
        return None
