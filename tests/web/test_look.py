"""How the pages lay out and read, measured in Chromium."""

from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.web import samples

pytestmark = pytest.mark.asyncio(loop_scope="module")

LOGO = '<svg xmlns="http://www.w3.org/2000/svg" width="90" height="30"/>'

# Each piece of text whose contrast with its background is under WCAG's 4.5.
HARD_TO_READ = """() => {
  const luminance = color => color.match(/[\\d.]+/g).slice(0, 3).map(part => part / 255)
    .map(part => part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4)
    .reduce((sum, part, index) => sum + part * [0.2126, 0.7152, 0.0722][index], 0.05);
  const background = element => {
    const color = getComputedStyle(element).backgroundColor;
    return color === "rgba(0, 0, 0, 0)" ? background(element.parentElement) : color;
  };
  return [...document.body.querySelectorAll("*")]
    .filter(each => [...each.childNodes].some(node => node.data?.trim()))
    .filter(each => {
      const ratio = luminance(getComputedStyle(each).color) / luminance(background(each));
      return Math.max(ratio, 1 / ratio) < 4.5;
    })
    .map(each => each.textContent);
}"""


@asynccontextmanager
async def showing_every_page(text, **branding):
    pages = samples.SamplePages(samples.settings(branding=branding, **samples.POLICY))
    consent = samples.consent(
        client_name=text,
        verified=False,
        local=True,
        destination=text,
        redirect_uri=text,
        scopes=("notes:read", "notes:write"),
        restrictions={"agent_ids": (text,)},
    )
    renderers = {
        "consent": lambda: pages.consent(consent),
        "error": lambda: pages.error(400, text, text, code=text),
        "apps": lambda: pages.connected_apps(samples.apps(name=text, destination=text)),
        "tokens": lambda: pages.personal_tokens(
            samples.tokens(text, user=text, new_token=text, problem=text)
        ),
    }

    async def show(request):
        return renderers[request.match_info["page"]]()

    app = web.Application()
    app.router.add_get("/{page}", show)
    async with TestServer(app) as server:
        yield [str(server.make_url(f"/{name}")) for name in renderers]


async def test_long_names_fit_a_small_phone_and_nothing_else_is_loaded(tab, tmp_path):
    logo = tmp_path / "logo.svg"
    logo.write_text(LOGO)
    requested = []
    tab.on("request", lambda request: requested.append(request.url))
    await tab.set_viewport_size({"width": 320, "height": 640})

    async with showing_every_page("W" * 2000, logo=logo) as urls:
        for url in urls:
            await tab.goto(url)

            assert await tab.evaluate("document.documentElement.scrollWidth") <= 320, url
            assert await tab.locator(".brand img").evaluate("logo => logo.naturalWidth") == 90

    assert requested == urls


@pytest.mark.parametrize("color", ["#ffff00", "#000000", "#777777"])
async def test_all_text_is_readable_in_both_themes_whatever_the_colour(tab, color):
    async with showing_every_page("text", color=color, support_url="mailto:a@example.com") as urls:
        for url in urls:
            await tab.goto(url)
            inks = set()
            for theme in ("light", "dark"):
                await tab.emulate_media(color_scheme=theme)
                inks.add(await tab.evaluate("getComputedStyle(document.body).color"))

                assert await tab.evaluate(HARD_TO_READ) == [], (url, theme)
            assert len(inks) == 2
