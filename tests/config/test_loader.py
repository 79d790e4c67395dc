import codecs
import traceback

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.config.loader import load_settings
from gateway.config.problems import ConfigError

PROVIDER = "provider:\n  issuer: a.test\n  client_id: abc\n"
BRANDED = "branding:\n  name: Café €\n"


def refusal_of(path):
    with pytest.raises(ConfigError) as refused:
        load_settings(path, {})
    return str(refused.value)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_gives_the_clean_result(file, encoding, newline):
    clean = file.load(BRANDED)
    file.path.write_bytes(file.path.read_text("utf-8").replace("\n", newline).encode(encoding))
    assert load_settings(file.path, {}) == clean
    assert clean.branding.name == "Café €"


@pytest.mark.parametrize("name", ["网关服务".encode("gbk"), "Café ".encode() + b"\xeb", b"\0"])
def test_other_or_mixed_encodings_are_refused_rather_than_misread(file, name):
    file.write()
    file.path.write_bytes(file.path.read_bytes() + b"branding: {name: " + name + b"}")
    assert "save it as UTF-8" in refusal_of(file.path)


def test_every_problem_is_listed_once_with_file_line_key_and_remedy(file):
    assert file.refusal("""
        acess: {}
        provider:
          issuer: a.test
          client_id: abc
          client_secret: ${SECRET}
        servers:
          - url: http://127.0.0.1:1/
          - path: /b
            url: ftp://127.0.0.1/
    """).splitlines() == [
        "the settings have 3 problems:",
        "  gateway.yaml:1: acess: is not a setting here; did you mean `access`?",
        "  gateway.yaml:5: provider.client_secret: ${SECRET} is not set; "
        "export it, or put it in .env beside the file",
        "  gateway.yaml:9: servers[1].url: must be a whole URL that starts with https:// or http://",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("workers: 1\nworkers: 2", ":2: workers: is a duplicate of line 1"),
        ("log:\n\tlevel: info", ":2: has a tab"),
        ("log:\n\xa0\xa0level: info", ":2: has a no-break space"),
        ("workers: 1\nlisten:\xa08080", ":2: has a no-break space"),
        ("```yaml", ":1: is a Markdown fence"),
        ("tokens:\n  claims: [*]", ":2: has a value that starts with one of *"),
        ("tokens:\n  claims: [a, b\nworkers: 1", ":2: has a [ or { that is never closed"),
        ('audit:\n  file: "C:\\data"', ":2: has a backslash"),
        ('workers: 1\nlisten: "8080', ":2: has a quote that is never closed"),
        ("workers: 1\n---\nworkers: 2", ":2: starts a second YAML document"),
        ("workers: 1\n  listen: 80", ":2: is not valid YAML"),
        ("workers: 1\nlisten: \x07", ":2: has a control character"),
        ("listen: {{ port }}", ":1: listen: has brackets or braces"),
        ("log: &a {level: *a}", "is nested without end"),
        ("log: {<<: 1}", ":1: log: `<<` takes an alias"),
        ("listen: ${1}", ":1: listen: has a malformed ${...}"),
    ],
)
def test_a_fault_in_the_text_is_named_with_its_line(file, text, message):
    assert message in file.refusal(text)


@pytest.mark.parametrize(
    "text",
    [
        PROVIDER + "  client_secret: *hunter2",
        PROVIDER + "  client_secret: !hunter2",
        PROVIDER + "  client_secret: 'hunter2",
        PROVIDER + "  client_secret: [hunter2]",
        PROVIDER + "  client_secret: hunter2: x",
        PROVIDER + "  client_secret: hunter2\n  client_secret: hunter2",
        PROVIDER + "  client_secrt: hunter2",
        PROVIDER + "  client_secret_file: hunter2",
        PROVIDER + "  client_secret: s\n  proxy: http://me:hunter2/x@proxy.test",
        "provider: {issuer: a.test, client_id: a, client_secret:hunter2}",
        "servers: {url: 'http://a.test', headers: {X-Key:hunter2}}",
        "servers: {url: 'http://me:hunter2@a.test'}",
        "store: reddis://:hunter2@db.test",
        "secret_key: hunter2",
    ],
)
def test_no_message_or_traceback_holds_a_secret(file, text):
    file.write(text)
    with pytest.raises(ConfigError) as refused:
        load_settings(file.path, {})
    assert "hunter2" not in "".join(traceback.format_exception(refused.value))


def test_a_file_that_is_missing_or_is_not_settings_is_said_to_be(file):
    assert "gateway.yaml: cannot be read (No such file" in refusal_of(file.path)
    assert "cannot be read (Is a directory" in refusal_of(file.folder)
    file.path.write_text("PUBLIC_URL=https://a.test")
    assert "must hold `key: value` lines" in refusal_of(file.path)


@pytest.mark.parametrize(
    "data", [b"s3cret\n", codecs.BOM_UTF8 + b"s3cret\r\n", "s3cret\r\n".encode("utf-16")]
)
def test_a_secret_file_loses_its_mark_and_newline(file, data):
    (file.folder / "secret").write_bytes(data)
    provider = file.load(PROVIDER + "  client_secret_file: secret").provider
    assert provider.client_secret.get_secret_value() == "s3cret"


def test_headers_and_variables_have_file_twins_too(file):
    (file.folder / "key").write_text("${k}\n")
    http, stdio = file.load("""
        servers:
          - {url: "http://127.0.0.1:1/", headers: {X-Key_file: key}}
          - {path: /b, command: x, env: {KEY_file: key, KEY_FILE: key}}
    """).servers
    assert http.headers["X-Key"].get_secret_value() == "${k}"
    assert {k: v.get_secret_value() for k, v in stdio.env.items()} == {
        "KEY": "${k}",
        "KEY_FILE": "key",
    }


def test_a_secret_and_its_twin_cannot_both_be_set(file):
    (file.folder / "secret").write_text("a")
    assert "keep one" in file.refusal(PROVIDER + "  client_secret: b\n  client_secret_file: secret")


def test_an_emails_file_adds_to_any_who(file):
    (file.folder / "list").write_text('# Invited\nB@example.com  # since May\n\n"c@example.com";\n')
    loaded = file.load(
        "access: {emails: a@example.com, emails_file: list}\n"
        "scopes: {x: {who: {emails_file: list}}}"
    )
    assert loaded.access.emails == ("a@example.com", "b@example.com", "c@example.com")
    assert loaded.scopes["x"].who.emails == ("b@example.com", "c@example.com")


def test_a_bad_address_is_reported_at_its_line_of_the_emails_file(file):
    (file.folder / "list").write_text("a@example.com\n\nnobody\n")
    assert "list:3: access.emails[1]: must be one" in file.refusal("access: {emails_file: list}")


def test_paths_start_at_the_settings_file(file):
    loaded = file.load("audit: {file: logs/audit.jsonl}")
    assert loaded.audit.file == file.folder / "logs/audit.jsonl"
    assert loaded.store.get_secret_value() == f"sqlite:///{file.folder}/data/gateway.db"
    assert file.load("store: sqlite:////srv/a.db").store.get_secret_value() == "sqlite:////srv/a.db"


PIECES = [
    *"\n\n\t:-[]{},'\"*&!|>#?%~\x85\u2028",
    ": ",
    "- ",
    "\n  ",
    "${A}",
    "<<",
    "x",
    "0",
    "%YAML 1.3\n",
    "---\n",
    "!!int ",
]
KEYS = [
    "servers",
    "provider",
    "access",
    "emails_file",
    "claims",
    "rules",
    "headers",
    "secret_key_file",
    "listen",
    "scopes",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES + [f"{key}: " for key in KEYS]), max_size=12))
def test_no_text_gives_anything_but_a_config_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "arbitrary.yaml"
    path.write_text("".join(pieces), encoding="utf-8")
    assert refusal_of(path).startswith("the settings have")


MACHINE = "clients: {static: [{client_id: job, grant_types: [client_credentials], %s}]}"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MACHINE % "client_secret: '${UNSET}'", "UNSET"),
        (MACHINE % "client_secret_file: absent", "cannot be read"),
        (MACHINE % "public_key: '${UNSET}'", "UNSET"),
        (PROVIDER + "  private_key: ${UNSET}", "UNSET"),
        (PROVIDER + "  private_key_file: ''", "must be a path"),
        ("servers: [{url: '${UNSET}'}]", "UNSET"),
        ("servers: [{url: 'http://a.test', rules: [{tools: '${UNSET}'}]}]", "UNSET"),
    ],
)
def test_a_value_that_cannot_be_read_is_not_also_said_to_be_missing(file, text, cause):
    heading, problem = file.refusal(text).splitlines()
    assert (heading, cause in problem) == ("the settings have a problem:", True)


def test_a_value_that_cannot_be_read_hides_no_fault_in_another(file):
    refusal = file.refusal(PROVIDER + "  client_secret: ${UNSET}\n  timeout: soon")
    assert "UNSET" in refusal
    assert "provider.timeout: must be a duration" in refusal
