import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from pydantic import TypeAdapter, ValidationError

from gateway.app.console import Console, run_on_store
from gateway.cli.grants import id_option, print_selected, revoke_selected, user_option
from gateway.cli.options import chosen_server, config_option, json_option, server_option
from gateway.config.values import Duration
from gateway.grants.administration import Selection
from gateway.grants.personal_tokens import TokenOrder

Pairs = tuple[str, ...]


@click.group()
def tokens() -> None:
    """Make, see and end personal access tokens."""


@tokens.command()
@config_option
@click.option("--user", required=True, help="A subject or an email address.")
@click.option("--name", required=True, help="What the token is for.")
@click.option("--scope", "scopes", multiple=True, help="Repeatable. Absent: the default scopes.")
@click.option("--expires-in", metavar="DURATION", help="Such as 12h or 30d.")
@server_option
@click.option("--resource", metavar="URL", help="Instead of --server: the server's URL.")
@click.option("--service", "services", multiple=True, metavar="NAME=LEVEL", help="Repeatable.")
@click.option("--restrict", multiple=True, metavar="PARAMETER=A,B", help="Repeatable.")
@click.option("--email", help="For a user who never signed in: an address to count as verified.")
@click.option(
    "--claim", "claims", multiple=True, metavar="NAME=VALUE", help="Likewise. Repeatable."
)
@json_option
def create(
    config: Path | None,
    user: str,
    email: str | None,
    claims: Pairs,
    server_name: str | None,
    as_json: bool,
    **asked: Any,
) -> None:
    """Make a token for a user, and print it once."""
    try:
        "".join((user, email or "", *claims)).encode()
    except UnicodeError:
        raise click.UsageError("--user, --email and --claim take UTF-8 text.") from None
    if server_name is not None and asked["resource"]:
        raise click.UsageError("Give --server or --resource, not both.")
    order, stated_claims = _order(**asked), _grouped(claims)

    async def work(console: Console) -> dict[str, Any]:
        identity = await console.administration.identity_for(user, email, stated_claims)
        settings = console.settings
        resource = order.resource
        if server_name is not None:
            resource = settings.resource_of(chosen_server(settings, server_name))
        token, grant = await console.personal_tokens.create(
            identity, replace(order, resource=resource)
        )
        return {"token": token, **(await console.administration.describe([grant]))[0]}

    made = run_on_store(config, work, may_create=True)
    if not as_json:
        click.echo(f"Token {made['id']} lasts until {made['expires_at']}. Copy it now:", err=True)
    click.echo(json.dumps(made, indent=2) if as_json else made["token"])


@tokens.command("list")
@config_option
@user_option
@server_option
@json_option
def list_tokens(config: Path | None, as_json: bool, server_name: str | None, **chosen: Any) -> None:
    """List personal tokens."""
    print_selected(config, Selection(**chosen, personal_only=True), server_name, as_json)


@tokens.command()
@config_option
@user_option
@id_option
@server_option
@json_option
def revoke(config: Path | None, as_json: bool, server_name: str | None, **chosen: Any) -> None:
    """End one personal token, or all of a user's."""
    revoke_selected(config, Selection(**chosen, personal_only=True), server_name, as_json)


def _order(
    name: str,
    scopes: tuple[str, ...],
    expires_in: str | None,
    resource: str | None,
    services: Pairs,
    restrict: Pairs,
) -> TokenOrder:
    try:
        seconds = None if expires_in is None else TypeAdapter(Duration).validate_python(expires_in)
    except ValidationError:
        raise click.UsageError("--expires-in takes a duration such as 12h or 30d.") from None
    order = {
        "name": name,
        "scopes": " ".join(scopes).split() if scopes else None,
        "expires_in": seconds,
        "resource": resource,
        "services": {service: levels[-1] for service, levels in _grouped(services).items()},
        "restrictions": {name: ",".join(values) for name, values in _grouped(restrict).items()},
    }
    try:
        return TypeAdapter(TokenOrder).validate_python(order)
    except ValidationError:
        raise click.UsageError("A service is read-write, read or disabled.") from None


def _grouped(pairs: Pairs) -> dict[str, list[str]]:
    grouped: dict[str, list[str]] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not (name and equals):
            raise click.UsageError(f"{pair!r} is not NAME=VALUE.")
        grouped.setdefault(name, []).append(value)
    return grouped
