"""What the gateway asks the provider for, at a sign-in and again at a refresh."""

from collections.abc import Sequence
from dataclasses import dataclass

from gateway.config.models.policy import OIDC_SCOPES
from gateway.config.models.provider import ProviderSettings
from gateway.errors import OAuthError
from gateway.provider.claims import scopes_in
from gateway.provider.jwts import Claims
from gateway.provider.presets import Preset

OFFLINE_ACCESS = "offline_access"
PROMPTS = ("login", "select_account", "consent")
"""Those that a client may ask for, strongest first. `none` cannot hold after a consent page."""


@dataclass(frozen=True, slots=True)
class Hints:
    """How the provider should greet the user. None of it bears on what they are granted."""

    prompts: tuple[str, ...] = ()
    login_hint: str | None = None
    another_account: bool = False


NO_HINTS = Hints()
ANOTHER_ACCOUNT = Hints(another_account=True)


def sign_in_params(
    settings: ProviderSettings,
    preset: Preset,
    *,
    api_scopes: Sequence[str],
    connection: str | None,
    offline: bool,
    hints: Hints,
) -> dict[str, str]:
    """What to ask this provider for. A client can add hints, and overrides nothing."""
    offline = offline and OFFLINE_ACCESS in settings.scopes
    params = dict(preset.offline_params) if offline else {}
    # An operator who sets `resource` has a provider that selects the API that way (RFC 8707).
    if settings.audience and preset.audience_param and "resource" not in settings.authorize_params:
        params[preset.audience_param] = settings.audience
    params |= settings.authorize_params
    if prompt := _prompt(params.get("prompt", ""), hints, preset):
        params["prompt"] = prompt
    if hints.login_hint:
        params.setdefault("login_hint", hints.login_hint)
    if connection is not None:
        if connection not in (offered.name for offered in settings.connections):
            raise OAuthError("invalid_request", "That sign-in method is not offered.")
        params["connection"] = connection
    scopes = [*settings.scopes, *(_qualified(name, preset) for name in api_scopes)]
    selects_api = any(name.startswith(preset.scope_prefix) for name in scopes)
    if preset.default_api_scope and not selects_api:
        scopes.append(_qualified(preset.default_api_scope, preset))
    if not (offline and preset.takes_offline_scope):
        scopes = [name for name in scopes if name != OFFLINE_ACCESS]
    return params | {"scope": " ".join(dict.fromkeys(scopes))}


def refresh_scope(
    settings: ProviderSettings, preset: Preset, old_token: Claims, granted: Sequence[str]
) -> str | None:
    """All that the sign-in was given, for a provider that must be told. Less would narrow it."""
    if not preset.repeats_scope_at_refresh:
        return None
    # Only `scp`: roles and permissions count as scopes here, but cannot be asked for.
    carried = scopes_in(old_token, preset, names=("scp",))
    own = [name for name in settings.scopes if name in OIDC_SCOPES]
    if carried and "openid" in carried:  # One that the settings have gained since would be refused.
        own = [name for name in own if name in (*carried, OFFLINE_ACCESS)]
    api = [name for name in carried or granted if name not in OIDC_SCOPES]
    return " ".join([*own, *(_qualified(name, preset) for name in api)])


def _prompt(own: str, hints: Hints, preset: Preset) -> str:
    asked = [preset.prompts.get(name, name) for name in hints.prompts]
    if hints.another_account:
        asked.insert(0, preset.account_prompt)
    values = list(dict.fromkeys(filter(None, [*own.split(), *asked])))
    stands_alone = preset.takes_one_prompt or own == "none"  # OIDC Core §3.1.2.1
    return " ".join(values[:1] if stands_alone else values)


def _qualified(scope: str, preset: Preset) -> str:
    return preset.scope_prefix + scope.removeprefix(preset.scope_prefix)
