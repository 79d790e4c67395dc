"""The demo provider's pages: one to sign in, and one to block a user."""

from collections.abc import Mapping

import jinja2
from aiohttp import web

from gateway.demo.users import DemoUser

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Demo identity provider</title>
<style>
  body { font: 16px/1.5 system-ui, sans-serif; max-width: 28rem; margin: 8vh auto; padding: 1rem }
  h1 { font-size: 1.5rem }
  p { padding: .75rem 1rem; border-radius: .5rem; background: #ffe9a8; color: #3d2e00 }
  button { display: block; width: 100%; margin: .6rem 0; padding: .75rem 1rem; font: inherit;
    text-align: left; color: inherit; background: none; cursor: pointer;
    border: 1px solid GrayText; border-radius: .5rem }
  button:hover { background: #8882 }
</style>
<main>
  <h1>Demo identity provider</h1>
  <p>This page stands in for your company's sign-in. It asks for no password and protects nothing.
  {% if params is none %}
  <form method="post" action="{{ action }}">
    {% for email, user in users.items() %}
    {% set verb = "unblock" if user.disabled else "block" %}
    <button name="{{ verb }}" value="{{ email }}">{{ verb | title }} <b>{{ email }}</b></button>
    {% endfor %}
  </form>
  {% else %}
  <form method="get" action="{{ action }}">
    {% for name, value in params.items() if name != "login_hint" %}
    <input type="hidden" name="{{ name }}" value="{{ value }}">
    {% endfor %}
    {% for email, user in users.items() %}
    <button name="login_hint" value="{{ email }}"><b>{{ email }}</b><br>{{ user.note }}</button>
    {% endfor %}
  </form>
  {% endif %}
</main>
</html>
"""


def provider_page(
    action: str, users: Mapping[str, DemoUser], *, params: Mapping[str, str] | None
) -> web.Response:
    """To sign in with the `params` of an authorization request. With None, to block a user."""
    template = jinja2.Environment(autoescape=True).from_string(_PAGE)
    html = template.render(action=action, params=params, users=users)
    return web.Response(text=html, content_type="text/html")
