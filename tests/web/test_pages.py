from html.parser import HTMLParser

import pytest

from gateway.observe.logs import request_id
from tests.web import samples
from tests.web.samples import POLICY, PUBLIC_URL

MARKUP = '"><script>alert(1)</script><img src=x onerror=alert(1)>\ud83d'


class Document(HTMLParser):
    def __init__(self, response):
        super().__init__()
        self.elements = []
        self._words = []
        self.feed(response.text.partition("</head>")[2])
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append({"tag": tag, **dict(attrs)})

    def handle_data(self, data):
        self._words.append(data)

    def values(self, attribute="value", **wanted):
        return [each[attribute] for each in self.elements if wanted.items() <= each.items()]


def pages(**changes):
    return samples.SamplePages(samples.settings(**changes))


def every_page(text):
    site = pages(**POLICY)
    consent = samples.consent(
        client_name=text,
        verified_host=text,
        destination=text,
        redirect_uri=text,
        request=text,
        restrictions={"agent_ids": (text,)},
    )
    return [
        site.consent(consent),
        site.error(400, text, text, code=text),
        site.connected_apps(samples.apps(client=text, name=text, destination=text)),
        site.personal_tokens(samples.tokens(text, user=text, problem=text)),
    ]


def test_every_page_forbids_script_frames_and_caching_but_not_redirects_or_openers():
    for response in every_page("text"):
        policy = response.headers["Content-Security-Policy"].split("; ")

        assert {"default-src 'none'", "frame-ancestors 'none'", "base-uri 'none'"} <= set(policy)
        assert not [rule for rule in policy if rule.startswith(("script-src", "form-action"))]
        assert response.headers["X-Frame-Options"] == "DENY"
        assert response.headers["Cache-Control"] == "no-store"
        assert response.headers["Referrer-Policy"] == "same-origin"
        assert response.headers["X-Content-Type-Options"] == "nosniff"
        assert "Cross-Origin-Opener-Policy" not in response.headers


def test_markup_in_any_field_adds_no_element_or_attribute():
    for plain, hostile in zip(every_page("text"), every_page(MARKUP), strict=True):
        assert "<script>alert(1)</script>" in Document(hostile).text
        assert [*map(list, Document(hostile).elements)] == [*map(list, Document(plain).elements)]


def test_a_name_cannot_reorder_the_question_or_push_it_away():
    view = samples.consent(client_name="Safe\u202e\n\n" + "x" * 500, verified=False)

    assert f"Allow Safe {'x' * 54}… to use Notes" in Document(pages().consent(view)).text


@pytest.mark.parametrize(
    ("changes", "shown", "absent"),
    [
        ({"verified": True}, "Recognised app", "Unverified"),
        ({"verified": False}, "Unverified", "Recognised"),
        ({"verified_host": "app.example.com"}, "Published by app.example.com", "Recognised"),
        ({"verified_host": "a.test", "verified": False}, "name is unverified", "Recognised"),
        ({"verified_host": "claude.ai", "verified": True}, "Published by", "unverified"),
        ({"local": True}, "Any program on this device", "from there"),
        ({"local": False}, "https://claude.ai/api/mcp/auth_callback", "Any program"),
        ({"oidc_scopes": ("openid", "email")}, "See your email address", "your name"),
        ({"scopes": ()}, "Use all of the tools", "no extra permission"),
    ],
)
def test_consent_says_who_asks_and_for_what(changes, shown, absent):
    text = Document(pages().consent(samples.consent(**changes))).text

    assert shown in text
    assert absent not in text


def test_only_a_scope_that_can_really_be_withheld_has_a_checkbox():
    scopes = {
        "admin": {"optional": False, "implies": ["write"]},
        "write": {"implies": ["read"]},
        "read": {"description": "Read notes"},
        "export": {},
    }
    view = samples.consent(scopes=("admin", "read", "export"))

    page = Document(pages(scopes=scopes).consent(view))

    assert page.values(name="scope", type="checkbox", checked=None) == ["export"]
    assert page.values(name="scope", type="hidden") == ["read"]
    assert "admin Includes: write; Read notes" in page.text


def test_services_start_at_the_proposal_or_the_default_and_restrictions_are_shown():
    view = samples.consent(services={"calendar": "disabled"}, restrictions={"agent_ids": ("a1",)})

    page = Document(pages(**POLICY).consent(view))

    assert page.values(name="service.calendar", checked=None) == ["disabled"]
    assert page.values(name="service.mail", checked=None) == ["read"]
    assert "Limited to Agents a1" in page.text


async def test_an_error_gives_what_support_will_ask_for():
    request_id.set("req-1")
    site = pages(branding={"support_url": "mailto:help@example.com"})

    response = site.error(400, "Unknown app", "Connect again.", code="invalid_client")

    page = Document(response)
    assert response.status == 400
    assert "invalid_client" in page.text
    assert "req-1" in page.text
    assert page.values("href", tag="a") == ["mailto:help@example.com"]


def test_account_links_keep_the_public_urls_prefix_and_omit_tokens_when_off():
    site = pages(public_url=f"{PUBLIC_URL}/sso", personal_tokens={"enabled": False})

    page = Document(site.connected_apps(samples.apps()))

    account = f"{PUBLIC_URL}/sso/account"
    assert page.values("href", tag="a") == [f"{PUBLIC_URL}/sso/", f"{account}/connected-apps"]
    assert page.values("action", tag="form") == [f"{account}/sign-out", f"{account}/connected-apps"]
    assert page.values(name="csrf") == ["csrf-1", "csrf-1"]
    assert "22 Sep 2026, 12:00 UTC" in page.text
    assert "Never" in page.text


@pytest.mark.parametrize(
    ("limits", "offered", "chosen", "label"),
    [
        ({}, ["0.041666", "1", "7", "30", "90"], "30", "90 days"),
        (
            {"default_ttl": 600, "max_ttl": 7200},
            ["0.006944", "0.041666", "0.083333"],
            "0.006944",
            "2 hours",
        ),
    ],
)
def test_no_lifetime_past_the_maximum_is_offered(limits, offered, chosen, label):
    page = Document(pages(personal_tokens=limits).personal_tokens(samples.tokens()))

    assert page.values(tag="option") == offered
    assert page.values(tag="option", selected=None) == [chosen]
    assert label in page.text


def test_with_several_servers_the_token_form_asks_which():
    servers = [{"path": path, "url": "http://127.0.0.1:3000/mcp"} for path in ("/a", "/b")]
    offered = samples.settings(servers=servers).servers
    view = samples.tokens(new_token="new-secret", new_token_resource=f"{PUBLIC_URL}/b")

    page = Document(pages(servers=servers).personal_tokens(view | {"servers": offered}))

    assert page.values(tag="option")[-2:] == [f"{PUBLIC_URL}/a", f"{PUBLIC_URL}/b"]
    assert f"mcp-remote {PUBLIC_URL}/b " in page.text
    assert page.text.count("new-secret") == 1
