"""From the tree to plain data for the models: variables expanded, files read, paths absolute."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from gateway.config.document import Node
from gateway.config.environment import expand
from gateway.config.problems import MOST_PROBLEMS, ConfigError, Place, Problem, name_only
from gateway.config.shapes import TWIN, Shape
from gateway.config.spelling import suggestion
from gateway.config.text import Unreadable, read_text
from gateway.config.values import Key, Mark, split_words

UNREAD = object()
"""Stands for a value whose problem is reported already. Its field refuses it, so its section's
own checks do not run, and cannot call the value missing."""

_PATH = Shape(Path)
_BLANK = "has no value; give it one (in quotes if it starts with #), or remove the key"
_SEVERAL = re.compile(r"[^=,]+,[^=]+")  # an LDAP name has commas of its own
_ONE_NAME = "is read as one name, comma and all; give each name its own `- `, or put it in quotes"
# What other products call these keys.
_OUR_NAMES = {
    "groups": ("claims", "write `claims: {groups: [...]}`"),
    "roles": ("claims", "write `claims: {roles: [...]}`"),
    "users": ("emails", "did you mean `emails`?"),
    "email": ("user", "did you mean `user`?"),
    "accept": ("allow", "did you mean `allow`?"),
    "allow": ("deny", "a rule allows what it matches, unless it has `deny: true`"),
}


def absolute(path: str, folder: Path) -> Path:
    """Symbolic links stay unresolved, so that a ConfigMap's swap is seen at the next read."""
    return folder / os.path.expanduser(path)


class Resolver:
    def __init__(self, folder: Path, variables: Mapping[str, str]) -> None:
        self._folder = folder
        self._variables = variables
        self.problems: list[Problem] = []
        self.warnings: list[Problem] = []
        """Those that only the file's own spelling shows."""
        self.places: dict[Key, Place] = {}
        self.files: dict[Key, Path] = {}
        """The files that `_file` twins and paths name."""

    def resolve(self, node: Node, shape: Shape, key: Key = ()) -> Any:
        """The node's data. Where a problem is recorded, what is returned does not matter."""
        self.places[key] = node.place
        value = node.value
        if isinstance(value, list):
            item = shape.item if shape.is_list else shape
            return [self.resolve(each, item, (*key, n)) for n, each in enumerate(value)]
        if isinstance(value, dict):
            if shape.is_list and shape.item.is_section:
                return [self.resolve(node, shape.item, (*key, 0))]
            if shape.is_section or shape.is_table:
                return self._entries(value, shape, key)
            return {name: self.resolve(each, shape, (*key, name)) for name, each in value.items()}
        if value is None:
            return {} if shape.is_section else [] if shape.is_list else None
        return self._scalar(node, value, shape, key)

    def _scalar(self, node: Node, text: str, shape: Shape, key: Key) -> object:
        try:
            text = text if node.literal else expand(text, self._variables)
        except ValueError as error:
            self._report(node, key, str(error))
            return None if shape.is_open else UNREAD
        if Mark.NEVER_BLANK in shape.notes and not split_words(text):
            self._report(node, key, _BLANK)
        if shape.is_path:
            if not text.strip() or "\0" in text:
                self._report(node, key, "must be a path; give one, or remove the key")
                return UNREAD
            self.files[key] = absolute(text.strip(), self._folder)
            return self.files[key]
        if get_origin(shape.kind) is Literal:
            return _choice(text, get_args(shape.kind))
        if not shape.is_open or node.quoted:
            return text
        if key[-3:-2] == ("claims",) and isinstance(key[-1], int) and _SEVERAL.fullmatch(text):
            self.warnings.append(Problem(node.place, key, _ONE_NAME))
        return float(text) if Mark.JSON in shape.notes and _is_fraction(text) else _typed(text)

    def _entries(self, entries: dict[str, Node], shape: Shape, key: Key) -> dict[str, Any]:
        data = {}
        for name, node in entries.items():
            inner = shape.at(name)
            if shape.twin_of(name):
                continue
            if inner is None:
                shown = name_only(name)
                remedy = _remedy_for(shown.rstrip("."), shape.keys)
                self._report(node, (*key, shown), f"is not a setting here; {remedy}")
            elif node.value is not None or shape.is_table:
                data[name] = self.resolve(node, inner, (*key, name))
            elif Mark.NEVER_BLANK in inner.notes:
                self._report(node, (*key, name), _BLANK)
            else:
                self.places[*key, name] = node.place
        for name, node in entries.items():
            if stem := shape.twin_of(name):
                self._add_twin(data, stem, node, shape, key)
        return data

    def _add_twin(
        self, data: dict[str, Any], stem: str, node: Node, shape: Shape, key: Key
    ) -> None:
        target, twin = (*key, stem), (*key, stem + TWIN)
        self.places.setdefault(target, node.place)
        text = self._read(node, twin)
        if text is None:
            data.setdefault(stem, UNREAD)
        elif (inner := shape.at(stem)) and inner.is_list:
            data[stem] = self._with_lines(data.get(stem, []), text, self.files[twin], target)
        elif stem in data:
            self._report(node, twin, f"is set as well as `{stem}`; keep one")
        else:
            data[stem] = text.strip()

    def _read(self, node: Node, twin: Key) -> str | None:
        path = self._scalar(node, node.value if isinstance(node.value, str) else "", _PATH, twin)
        try:
            return read_text(path) if isinstance(path, Path) else None
        except Unreadable as error:
            # The path is not shown: it may be the secret itself, put under the wrong key.
            self._report(node, twin, f"{error} (a relative one starts at {self._folder})")
            return None

    def _with_lines(self, listed: object, text: str, path: Path, key: Key) -> object:
        items = split_words(listed)
        if not isinstance(items, list):
            return listed
        for number, line in enumerate(text.split("\n"), 1):
            for word in re.findall(r'[^\s,;"]+', re.sub(r"(^|\s)#.*", "", line)):
                self.places[*key, len(items)] = Place(str(path), number)
                items.append(word)
        return items

    def _report(self, node: Node, key: Key, message: str) -> None:
        self.problems.append(Problem(node.place, key, message))
        if len(self.problems) >= MOST_PROBLEMS:
            raise ConfigError(self.problems)


def _remedy_for(unknown: str, keys: list[str]) -> str:
    ours, remedy = _OUR_NAMES.get(unknown, ("", ""))
    return remedy if ours in keys else suggestion(unknown, keys, otherwise="remove or move it")


def _choice(text: str, choices: tuple[object, ...]) -> object:
    spellings = {str(choice).lower(): choice for choice in choices}
    if "warning" in spellings:
        spellings["warn"] = "warning"
    return spellings.get(text.strip().lower(), text)


def _is_fraction(text: str) -> bool:
    is_number = re.fullmatch(r"-?(?:0|[1-9][0-9]{0,30})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?", text)
    return bool(is_number and any(is_number.groups()))


def _typed(text: str) -> str | int | bool:
    """A boolean or a number only where nothing is lost by it: `007` stays text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,30}", text) else text
