import json
import subprocess
import sys
import unicodedata

import pytest
from pydantic import ValidationError

from gateway.policy.messages import parse
from tests.policy.samples import call, caller, decide, headers, policy, request

UNDER = {"under": "/srv/exports"}
NOT_ETC = {"not": {"under": "/etc"}}
PUBLIC = {"oneOf": [{"under": "/srv"}, {"under": "/srv/private"}]}
NO_DROP = {"not": {"pattern": ".*DROP.*"}}
OPTIONS = {"properties": {"limit": {"maximum": 5}, "deep": {"const": False, "default": False}}}
NOT_FORCED = {"not": {"properties": {"force": {"const": True}}}}
SMALL = {"$defs": {"small": {"maximum": 5}}, "items": {"$ref": "#/$defs/small"}}


def judge(arguments, **more):
    return policy([{"tools": ["run"], "arguments": arguments, **more}]).for_caller(caller())


@pytest.mark.parametrize(
    ("keywords", "allowed", "refused"),
    [
        ({"enum": ["a", 1]}, ["a", 1], ["A", "1", True, ["a"], None]),
        ({"maximum": 1000}, [1000, -1, 0.5], [1001, "5", True, None, [1], {}, 10**40]),
        ({"type": ["integer", "null"], "minimum": 1}, [1, None], [1.5, "1", 0]),
        ({"maximum": "5"}, [5], [6, "5"]),
        ({"maxLength": 2}, ["ab", "éé"], ["abc", 123456, ["abc"]]),
        ({"pattern": "a|b"}, ["a", "b"], ["ab", "xa", "bx", "a\n", "a\nb", 1]),
        ({"pattern": r"^\d+$"}, ["12"], ["12\n", "\u0661"]),
        ({"pattern": "(a+)+b"}, ["aab"], ["a" * 100_000]),
        ({"format": "date"}, ["2026-01-31"], ["2026-02-31", 1]),
        ({"items": {"maximum": 5}}, [[], [5]], [[6], ["6"], 6]),
        ({"anyOf": [{"maximum": 5}, {"const": "all"}]}, [5, "all"], [6, "6"]),
        (OPTIONS, [{"limit": 5}], [{}, "{}", {"limit": "9"}, {"limit": 1, "Deep": True}]),
        (SMALL, [[5]], [[6], ["6"]]),
        ({"not": {"enum": ["prod"]}}, ["dev"], ["prod", ["prod"], None]),
        (NO_DROP, ["SELECT\n1"], ["DROP", "\nDROP\n", ["DROP"]]),
        (NOT_FORCED, [{}, {"force": False}], [{"force": True}, {"force": "true"}, {"Force": True}]),
        ({"if": {"minimum": 10}, "then": {"multipleOf": 10}}, [3, 20], [25, "25"]),
        (
            UNDER,
            ["/srv/exports", "/srv/exports/a/b..c", "/srv//exports/./é 100%"],
            ["/srv/exports2", "/srv", "srv/exports/a", "", "/SRV/exports/a", ["/srv/exports"]],
        ),
        (
            UNDER,
            ["/srv/exports/.hidden"],
            [f"/srv/exports/{up}/x" for up in ("..", "a/..", "a\\..", "%2e%2e", "%252e.", ".. ")],
        ),
        (UNDER, [], ["/srv/exports/..", "/srv/exports/a\0", "/srv/exports/\uff0e\uff0e/x"]),
        ({"under": "/srv"}, ["/srv//a"], ["//srv/a", "/\\srv/a"]),
        ({"under": "docs/"}, ["docs/a", "./docs"], ["/docs/a", "docs2"]),
        ({"under": "."}, ["a/b"], ["/etc", "~/.ssh", "C:/x", "file:///etc", "../a"]),
        ({"under": "C:\\data"}, ["C:\\data\\a", "C:/data/a"], ["C:\\data2", "C:\\data\\..\\x"]),
        ({"items": UNDER}, [["/srv/exports/a"]], [["/srv/exports/a", "/etc"]]),
        (NOT_ETC, ["/srv/a"], ["/etc/a", "//etc", "/srv/../etc", "etc/a", "/ETC", ["/etc"]]),
        ({"not": {"under": "/clé"}}, ["/clés"], ["/cle\u0301/a", "/cl%C3%A9", "/CLÉ"]),
        (
            {"if": UNDER, "then": {"maxLength": 20}, "else": {"const": "/dev/null"}},
            ["/srv/exports/a", "/dev/null"],
            ["/srv/exports/../a", "/SRV/exports/a", "a", "/srv/exports/too-long-a-name"],
        ),
        (
            {"contains": {"under": "/etc"}, "minContains": 0, "maxContains": 0},
            [[], ["/srv"]],
            [["/etc"], ["/srv/../etc"], [["/etc"]]],
        ),
        (
            PUBLIC,
            ["/srv/a", "/srv/privateer"],
            ["/srv/private/a", "/srv/PRIVATE/a", "/srv/%70rivate", "/etc", ["/srv/a"]],
        ),
        ({"not": PUBLIC}, ["/etc", "/srv/private/a"], ["/srv/a", "/SRV/private", "/srv/PRIVATE"]),
        ({"oneOf": [{"maxLength": 9}, NO_DROP["not"]]}, ["a"], ["DROP", "\nDROP"]),
        ({"oneOf": [UNDER, {"under": "/tmp"}, {"maximum": 5}]}, ["/tmp/a", 5], ["/etc", 6]),
        (NOT_ETC, ["/etc.d", "/a;/b"], ["/etc./a", "/etc /a", "/etc;v=1/a", "/etc?a", "/. /etc"]),
        (NOT_ETC, [], ["//host/etc", "/%2Fhost/etc"]),
        ({"not": {"under": "file:///etc"}}, ["file:///srv"], ["file://localhost/etc", "file:etc"]),
        (
            {"not": {"under": "/srv/#recycle"}},
            ["/srv/a", "/srv/#notes"],
            ["/srv/#recycle/a", "/srv/%23recycle#a", "/srv/;v=1/#RECYCLE;v=1/a"],
        ),
        (
            {"not": {"under": "https://a.test/admin"}},
            ["https://a.test/docs", "https://b.test/admin", "https://a.test:443/u@a.test/admin"],
            [
                "https://a.test:443/admin",
                "https://u:p;@A.test.:/admin",
                "https://u%2F@a.test/admin",
            ],
        ),
        ({"not": {"under": "https://a.test:443"}}, ["https://b.test"], ["https://a.test?@b.test"]),
        ({"not": {"under": "http://[::1]/a"}}, ["http://[::2]/a"], ["http://[::1]:80/a"]),
        ({"not": {"under": "/src/C#"}}, ["/src/C/a"], ["/src/C#/a", "/src/c%23?a"]),
        ({"not": {"under": "/a/#;?"}}, ["/a/b"], ["/a/#;?/b"]),
        (
            {"not": {"under": "C:\\srv\\keys"}},
            ["D:\\srv\\keys", "C:\\\\a"],
            ["C:keys", "D:keys", "D:\\..\\a", "C:\\\\srv\\keys"],
        ),
        ({"oneOf": [{"under": "C:\\a"}, {"under": "D:\\b"}]}, ["C:\\a\\x", "D:/b"], ["C:\\b"]),
        ({"not": {"under": "C:\\keys"}}, ["C:\\a"], ["c:/KEYS.", "C:keys", "C:\\keys::$DATA"]),
        ({"not": {"prefixItems": [{"const": "rm"}]}}, [["ls", 1]], [["rm"], [["rm"]], "rm"]),
        ({"not": {"additionalProperties": {"const": True}}}, [{"a": False}], [{"a": "true"}]),
        ({"type": "object", **NOT_FORCED}, [{"force": False}], [{"force": "true"}, {"force": 1}]),
        ({"type": ["string", "null"], **NO_DROP}, ["a", None], ["DROP", 1]),
    ],
)
def test_a_condition_passes_only_what_it_describes(keywords, allowed, refused):
    asked = judge({"x": keywords})
    assert [v for v in allowed + refused if decide(asked, call("run", x=v)).allowed] == allowed


def test_a_run_of_combining_marks_is_never_normalised_whole(monkeypatch):
    """That takes the square of its length, and no other call is served meanwhile."""
    normalize, lengths = unicodedata.normalize, [0]
    monkeypatch.setattr(
        unicodedata, "normalize", lambda form, s: lengths.append(len(s)) or normalize(form, s)
    )
    path = "/srv/exports/a" + "\u0301" * 500 + "%CC%96" * 500
    assert decide(judge({"x": UNDER | NOT_ETC}), call("run", x=path)).allowed
    assert max(lengths) <= 1


def test_an_argument_must_be_present_unless_it_has_a_default():
    needed, optional = judge({"x": {}}), judge({"x": {"maximum": 5, "default": 1}})
    for bare in (call("run"), request("tools/call", name="run")):
        assert decide(needed, bare).reason == "rule 1: the argument x is missing"
        assert decide(optional, bare).allowed
    assert not decide(optional, call("run", x=None)).allowed
    assert not decide(optional, request("tools/call", name="run", arguments='{"x": 9}')).allowed


def test_a_twin_is_refused_even_where_the_argument_itself_is_left_out():
    asked = judge({"row_limit": {"maximum": 5, "default": 1}})
    assert decide(asked, call("run", row_limit=1, other=9)).allowed
    assert not decide(asked, call("run", row_limit=1, rowLimit=9)).allowed
    assert not decide(asked, call("run", ROW_LIMIT=9)).allowed


def test_a_number_too_large_for_a_float_is_not_taken_for_null():
    body = json.dumps(call("run", x=0.5)).replace("0.5", "1e999").encode()
    asked = judge({"x": {"type": ["number", "null"], "maximum": 5}})
    assert not asked.decide_all(parse(body, headers())).allowed


def test_a_header_that_repeats_the_argument_must_agree():
    asked = judge({"db": {"enum": ["a"], "default": "a"}, "n": {"maximum": 5}})
    sent = call("run", db="a", n=5)
    assert decide(asked, sent, ("Mcp-Param-Db", "a"), ("Mcp-Param-N", "5")).allowed
    assert not decide(asked, sent, ("mcp-param-db", "b")).allowed
    assert not decide(asked, call("run", n=5), ("Mcp-Param-Db", "b")).allowed


def test_a_refusal_says_what_is_allowed_and_later_rules_are_not_tried():
    rules = [{"tools": ["run"], "arguments": {"n": {"maximum": 5}}}, {"tools": ["*"]}]
    asked = policy(rules).for_caller(caller())
    refusal = decide(asked, call("run", n="hunter2"))
    assert (refusal.allowed, refusal.as_result) == (False, True)
    assert 'n: {"maximum": 5}' in refusal.message
    assert "hunter2" not in refusal.message + refusal.reason
    assert asked.sees("tools/list", "run")


def test_a_batch_or_a_notification_is_held_to_the_conditions():
    asked = judge({"n": {"maximum": 5}})
    assert not decide(asked, [call("run", n=1), call("run", n=6)]).allowed
    assert not decide(asked, call("run", n=6) | {"id": None}).allowed


def test_conditions_are_not_shown_to_those_whom_the_rule_is_not_for():
    refusal = decide(judge({"n": {"maximum": 5}}, who={"domains": ["a.test"]}), call("run"))
    assert refusal.message == 'You are not permitted to call the tool "run".'


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"maximun": 1}, "did you mean `maximum`"),
        ({"items": {"anyOf": [{"regex": "a"}]}}, "`regex`, which is no keyword"),
        ({"$ref": "file:///schema.json"}, "`$ref` to elsewhere"),
        ({"$defs": {"a": {"not": {"$ref": "#/$defs/a"}}}, "$ref": "#/$defs/a"}, "back to itself"),
        ({"$defs": {"unused": {"$ref": "other.json"}}}, "`$ref` to elsewhere"),
        ({"pattern": "(?!a)b"}, "linear time"),
        ({"pattern": r"(a)\1"}, "linear time"),
        ({"pattern": "a)|(b"}, "no regular expression"),
        ({"maximum": "five"}, "`maximum` whose value"),
        ({"enum": "a"}, "`enum` whose value"),
        ({"type": [{}], "not": {"type": 5, "maximum": 1}}, "`type`"),
        ({"format": "colour"}, "`format` whose value"),
        ({"maximum": 5, "maxLength": 5}, "mixes keywords"),
        ({"type": ["string", "number"], "maximum": 5}, "would not check"),
        ({"maximum": 5, "default": 6}, "`default` that it would refuse"),
        ({"then": {"const": 1}}, "without `if`"),
        ({"under": "/srv/../etc"}, "one directory"),
        ({"under": ["/a"]}, "`under` that is no string"),
        ({"properties": {"a": 1}}, "where keywords belong"),
        ("reports", "must be JSON Schema keywords"),
    ],
)
def test_a_condition_that_would_not_do_what_it_says_is_a_settings_error(keywords, cause):
    with pytest.raises(ValidationError) as refused:
        judge({"x": keywords})
    assert cause in str(refused.value)


def test_the_validator_is_imported_only_for_a_rule_that_needs_it():
    code = (
        "import sys; from tests.policy.samples import RULES, policy; policy(RULES);"
        "sys.exit('jsonschema_rs' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
