"""Conditions on a tool's arguments: JSON Schema, rewritten so that nothing passes by omission.

Left as it is, JSON Schema lets a string past `maximum`, finds a `pattern` anywhere in a string,
skips a property that is absent, and ignores a keyword that it does not know.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from gateway.config.directories import Directory
from gateway.config.spelling import suggestion

_TYPE_OF = {
    keyword: kind
    for kind, keywords in {
        "number": "minimum maximum exclusiveMinimum exclusiveMaximum multipleOf",
        "string": "minLength maxLength pattern format under",
        "array": "items prefixItems contains minContains maxContains minItems maxItems uniqueItems",
        "object": "properties patternProperties additionalProperties propertyNames required "
        "dependentRequired minProperties maxProperties",
    }.items()
    for keyword in keywords.split()
}
_NOTES = ("title", "description", "examples", "default", "deprecated", "$comment", "$defs")
_ON_A_PART = ("items", "contains", "additionalProperties", "propertyNames")
_ON_THE_VALUE = ("not", "if", "then", "else")
_SEVERAL = ("allOf", "anyOf", "oneOf", "prefixItems")
_BY_NAME = ("properties", "patternProperties")
_KEYWORDS = (*_TYPE_OF, *_NOTES, *_ON_THE_VALUE, *_SEVERAL, "type", "enum", "const", "$ref")
_NEEDS = {"then": "if", "else": "if", "minContains": "contains", "maxContains": "contains"}
_JSON_TYPES = {str: "string", int: "number", float: "number", bool: "boolean"}
_JSON_TYPES |= {list: "array", dict: "object", type(None): "null"}
_TAKES_A_NUMBER = re.compile("min|max|exclusive|multipleOf")
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,30})(?:\.[0-9]+)?")
_MOST_PARTS = 1000
_DEEPEST = 32


@dataclass(frozen=True, slots=True)
class Condition:
    holds: Callable[[Any], bool]
    optional: bool
    """It has a `default`, so the argument may be left out."""
    inner_names: frozenset[str]
    """The keys that it reads within the argument."""
    text: str
    """The keywords as the operator wrote them, in JSON."""


def condition(keywords: object) -> Condition:
    """Raises ValueError, with the remedy."""
    if not isinstance(keywords, Mapping):
        raise ValueError("must be JSON Schema keywords, such as {enum: [a, b]} or {maximum: 100}")
    return _compiled(json.dumps(keywords, ensure_ascii=False))


@lru_cache(8192)  # the loader checks a condition, and then each policy asks for it
def _compiled(text: str) -> Condition:
    if re.search(r"[\ud800-\udfff]", text):
        raise ValueError("has half a surrogate pair; write the character itself")
    keywords = json.loads(text)
    rewriter = _Rewriter(keywords.get("$defs"))
    holds = _validator(rewriter.closed(keywords, negated=False, depth=0))
    for unused_too in _of_type("$defs", keywords.get("$defs", {}), dict).values():
        _Rewriter(keywords["$defs"]).closed(unused_too, negated=False, depth=0)
    if keywords.get("default") is not None and not holds(keywords["default"]):
        raise ValueError("has a `default` that it would refuse, yet lets callers have it; mend one")
    return Condition(holds, "default" in keywords, frozenset(rewriter.names), text)


def _validator(schema: dict[str, Any]) -> Callable[[Any], bool]:
    import jsonschema_rs

    try:
        return jsonschema_rs.Draft202012Validator(
            schema,
            validate_formats=True,
            ignore_unknown_formats=False,
            pattern_options=jsonschema_rs.RegexOptions(),  # linear time
            keywords={"under": _Under},
            offline=True,
        ).is_valid
    except jsonschema_rs.ValidationError as error:
        path = [part for part in error.instance_path if part in _KEYWORDS]
        if "regex" in error.message or path[-1:] == ["pattern"]:
            raise ValueError(
                "has a `pattern` that is no regular expression, is too large, or looks ahead or "
                "back, which cannot be matched in linear time; rewrite it, or use `not`"
            ) from None
        what = f"`{path[-1]}`" if path else "keyword"
        raise ValueError(f"has a {what} whose value JSON Schema does not allow; mend it") from None


class _Under:
    """The keyword `under`, in the form that the validator asks of an extension."""

    def __init__(self, _parent: object, value: dict[str, Any], _path: object) -> None:
        self._directory = Directory(value["directory"])
        self._holds = self._directory.may_hold if value["negated"] else self._directory.holds

    def validate(self, instance: object) -> None:
        if not isinstance(instance, str) or not self._holds(instance):
            raise ValueError("is outside the directory")


class _Rewriter:
    """`negated` is true where a match refuses the call, so that there a doubt has to match."""

    def __init__(self, definitions: object) -> None:
        self._definitions = definitions if isinstance(definitions, dict) else {}
        self._parts = 0
        self.names: set[str] = set()

    def closed(self, keywords: Any, *, negated: bool, depth: int) -> Any:
        if isinstance(keywords, bool):
            return keywords
        self._parts += 1
        if self._parts > _MOST_PARTS or depth > _DEEPEST:
            raise ValueError("is too large, or has a `$ref` that leads back to itself; simplify it")
        _check_keywords(keywords)
        schema = {
            name: self._value(name, value, negated, depth + 1)
            for name, value in keywords.items()
            if name not in _NOTES
        }
        more = [schema.pop("$ref")] if "$ref" in schema else []
        if "properties" in schema:
            needed = [n for n, each in keywords["properties"].items() if _is_needed(each)]
            more.append({"required": needed})
        ruled_out = [schema.get("not"), schema.get("if")]
        # These read their test the other way round, so a doubt must meet both `then` and `else`.
        if "else" in schema:
            sure = self.closed(keywords["if"], negated=negated, depth=depth + 1)
            more.append({"if": sure, "else": schema.pop("else")})
        if "maxContains" in schema:
            found = self.closed(keywords["contains"], negated=not negated, depth=depth + 1)
            most = schema.pop("maxContains")
            more.append({"contains": found, "minContains": 0, "maxContains": most})
            ruled_out.append({"contains": found})
        if "oneOf" in schema:  # One branch must match, and a second one that matches refuses.
            rivals = self._value("oneOf", keywords["oneOf"], not negated, depth + 1)
            more.append({"anyOf": schema.pop("oneOf")})
            more.append({"if": {"anyOf": rivals}, "then": {"oneOf": rivals}})
        if implied := _implied_types(keywords):
            schema.setdefault("type", implied)
        # Else a list or a number would get past `not: {pattern: ...}` by being no string.
        if not negated:
            shapes = filter(None, map(_shape, ruled_out))
            more += map(_within, shapes) if "type" in keywords else shapes
        if more:
            schema["allOf"] = [*schema.get("allOf", ()), *more]
        return schema

    def _value(self, name: str, value: Any, negated: bool, depth: int) -> Any:
        if name in _ON_A_PART or name in _ON_THE_VALUE:
            return self.closed(value, negated=negated != (name in ("not", "if")), depth=depth)
        if name in _SEVERAL:
            parts = _of_type(name, value, list)
            return [self.closed(each, negated=negated, depth=depth) for each in parts]
        if name in ("properties", "required", "dependentRequired") and isinstance(
            value, dict | list
        ):
            self.names.update(map(str, value))
        if name in _BY_NAME:
            named = _of_type(name, value, dict).items()
            return {key: self.closed(each, negated=negated, depth=depth) for key, each in named}
        if name == "$ref":
            return self.closed(self._definition(value), negated=negated, depth=depth)
        if name == "under":
            return {"directory": Directory(_of_type(name, value, str)).path, "negated": negated}
        if _TAKES_A_NUMBER.match(name) and isinstance(value, str) and _NUMBER.fullmatch(value):
            return json.loads(value)  # within braces, YAML needs quotes around ${LIMIT}
        if name == "pattern":
            _validator({"pattern": value})  # or `a)|(b` would break out of the group
            return f"^(?:{_across_lines(value) if negated else value})$"
        return value

    def _definition(self, reference: object) -> Any:
        for name, definition in self._definitions.items():
            if reference == f"#/$defs/{name}":
                return definition
        raise ValueError("has a `$ref` to elsewhere; only #/$defs/NAME of this condition is read")


def _across_lines(pattern: str) -> str:
    """With `.` matching a line break too, or one would get anything past `not`."""
    return re.sub(
        r"\\.|\[(?:\\.|[^]\\])*\]|\.",
        lambda found: r"[\s\S]" if found[0] == "." else found[0],
        pattern,
    )


def _check_keywords(keywords: object) -> None:
    if not isinstance(keywords, dict):
        raise ValueError("has a value where keywords belong; write {const: VALUE} or {enum: [...]}")
    for name in keywords:
        if name not in _KEYWORDS:
            remedy = suggestion(name, _KEYWORDS, otherwise="remove it")
            raise ValueError(f"has `{name[:40]}`, which is no keyword of a condition; {remedy}")
        if name in _NEEDS and _NEEDS[name] not in keywords:
            raise ValueError(f"has `{name}`, which does nothing without `{_NEEDS[name]}`; add that")
    if "if" in keywords and not keywords.keys() & {"then", "else"}:
        raise ValueError("has `if`, which does nothing without `then` or `else`; add one")


def _of_type(name: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"has a `{name}` that is no {_JSON_TYPES[kind]}; mend it")
    return value


def _is_needed(keywords: object) -> bool:
    return "default" not in keywords if isinstance(keywords, dict) else keywords is True


def _implied_types(keywords: dict[str, Any]) -> list[str]:
    implied = sorted({_TYPE_OF[name] for name in keywords if name in _TYPE_OF})
    stated = _listed(keywords.get("type", []))
    if len(implied) > 1 and not stated:
        raise ValueError(f"mixes keywords for {' and '.join(implied)} values; keep one kind")
    for kind in stated if implied else ():
        if ("number" if kind == "integer" else kind) not in (*implied, "null"):
            raise ValueError(
                f"allows a `type` that its keywords, which are for {' and '.join(implied)} "
                "values, would not check; remove that type, or use `anyOf`"
            )
    return implied


def _shape(schema: Any) -> dict[str, Any]:
    """The types that a rewritten schema speaks of, at each depth, without its limits on values."""
    if not isinstance(schema, dict):
        return {}
    branches = (*schema.get("allOf", ()), *schema.get("anyOf", ()))
    options = list(filter(None, map(_shape, branches)))
    values = [schema["const"]] if "const" in schema else _listed(schema.get("enum", []))
    kinds = {_JSON_TYPES[type(each)] for each in values}
    if any(name in _TYPE_OF for name in schema):
        kinds.update(each for each in _listed(schema.get("type", [])) if isinstance(each, str))
    shape: dict[str, Any] = {"type": sorted(kinds)} if kinds - {"null"} else {}
    for keyword in schema.keys() & _BY_NAME:
        shape[keyword] = {name: _shape(each) for name, each in schema[keyword].items()}
    if schema.get("prefixItems"):
        shape["prefixItems"] = list(map(_shape, schema["prefixItems"]))
    if others := _shape(schema.get("additionalProperties")):
        shape["additionalProperties"] = others
    if items := _shape(schema.get("contains") or schema.get("items")):
        shape["items"] = items
    return shape | ({"anyOf": options} if options else {})


def _within(shape: dict[str, Any]) -> dict[str, Any]:
    """A stated `type` decides about the value itself, and says nothing of what is inside it."""
    options = {"anyOf": list(map(_within, shape["anyOf"]))} if "anyOf" in shape else {}
    return {name: value for name, value in shape.items() if name != "type"} | options


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
