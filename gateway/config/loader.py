"""Loading the settings: the file, then the environment over it, then the models' checks."""

import gc
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import SecretStr, ValidationError
from pydantic_core import ErrorDetails

from gateway.config.document import Node, parse
from gateway.config.environment import override, read_dotenv, variable_for
from gateway.config.models.settings import SQLITE, Settings
from gateway.config.problems import MOST_PROBLEMS, ConfigError, Place, Places, Problem, located
from gateway.config.resolving import UNREAD, Resolver, absolute
from gateway.config.shapes import TWIN, Shape
from gateway.config.text import Unreadable, read_text
from gateway.config.values import Key
from gateway.config.variable_names import PREFIX, read_names

_NO_FILE = Place("the environment")
_WATCHED_KEYS = (TWIN, "logo")
_FIRST_WITHIN: dict[Key, Key] = {
    ("provider",): ("provider", "issuer"),
    ("servers",): ("servers", 0, "url"),
}
_MESSAGES = {
    "bool": "must be true or false",
    "dict": "must be a mapping, with `key: value` lines indented under it",
    "greater": "must be more than 0",
    "int": "must be a whole number",
    "model": "must be a mapping, with `key: value` lines indented under it",
    "path": "must be one path",
    "string": "must be one value that is not empty; put it in quotes if it has [ ] { } or #",
    "tuple": "must be a list, with `- ` before each item",
}


@dataclass(frozen=True, slots=True)
class Loaded:
    settings: Settings
    places: Places
    warnings: list[Problem]
    """Those that the settings alone do not show, such as a variable that sets nothing."""


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A large file makes millions of objects and no garbage. Searching them doubled its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def load_settings(path: Path | None, environ: Mapping[str, str] = os.environ) -> Settings:
    return load(path, environ).settings


@_collector_paused()
def load(path: Path | None, environ: Mapping[str, str] = os.environ) -> Loaded:
    """Raises `ConfigError` with the problems. With no `path`, the environment is all there is."""
    data, resolver = _gather(path, environ)
    try:
        settings = Settings.model_validate(data)
    except ValidationError as invalid:
        errors = [
            each
            for each in invalid.errors()
            if each["type"] != "default_factory_not_called" and each["input"] is not UNREAD
        ]
        found = [_problem(error, resolver.places) for error in errors[:MOST_PROBLEMS]]
        # What is wrong with a key that has a problem already, or with its holder, follows from it.
        taken = {key for each in resolver.problems for key in (each.key, each.key[:-1])}
        fresh = [each for each in found if each.key not in taken]
        raise ConfigError([*resolver.problems, *fresh]) from None
    if resolver.problems:
        raise ConfigError(resolver.problems)
    settings = _with_absolute_store(settings, _folder_of(path))
    return Loaded(settings, resolver.places, resolver.warnings)


@_collector_paused()
def watched_files(path: Path | None, environ: Mapping[str, str] = os.environ) -> tuple[Path, ...]:
    """The files whose content is part of the settings, as far as they can be told. Never raises."""
    own = () if path is None else (path, _dotenv_beside(path))
    try:
        files = _gather(path, environ)[1].files if _may_name_files(own, environ) else {}
    except ConfigError:
        return own
    named = (file for key, file in files.items() if str(key[-1]).endswith(_WATCHED_KEYS))
    return (*own, *named)


def _may_name_files(own: tuple[Path, ...], environ: Mapping[str, str]) -> bool:
    """If not, a start or a reload is spared parsing a large file twice."""
    texts = [
        f"{name}={value}" for name, value in environ.items() if name.upper().startswith(PREFIX)
    ]
    for path in own:
        with suppress(Unreadable, OSError):
            texts.append(read_text(path) if path.is_file() else "")
    return any(key in text.lower() for text in texts for key in _WATCHED_KEYS)


def _gather(path: Path | None, environ: Mapping[str, str]) -> tuple[Any, Resolver]:
    document, variables = Node({}, _NO_FILE), environ
    if path is not None:
        document = _read(path)
        variables = {**read_dotenv(_dotenv_beside(path)), **environ}
    names = read_names(Shape(Settings), variables, set(_references(document)))
    document, problems = override(document, Shape(Settings), names)
    resolver = Resolver(_folder_of(path), variables)
    resolver.problems += problems
    resolver.warnings += names.warnings
    return resolver.resolve(document, Shape(Settings)), resolver


def _references(node: Node) -> Iterator[str]:
    """The variables that values name. One in a comment means nothing."""
    if isinstance(node.value, str):
        yield from re.findall(r"\$\{(\w+)", node.value) if "$" in node.value else ()
    elif node.value:
        for inner in node.value.values() if isinstance(node.value, dict) else node.value:
            yield from _references(inner)


def _read(path: Path) -> Node:
    place = Place(str(path))
    try:
        text = read_text(path)
    except Unreadable as error:
        raise ConfigError([Problem(place, (), str(error))]) from None
    document = parse(text, str(path))
    if isinstance(document.value, str | list):
        message = "must hold `key: value` lines; `mcp-sso-gateway init` writes a first file"
        raise ConfigError([Problem(place, (), message)])
    # As in Compose, `x-` keys only hold anchors.
    entries = {k: v for k, v in (document.value or {}).items() if not k.startswith("x-")}
    return replace(document, value=entries)


def _folder_of(path: Path | None) -> Path:
    return Path.cwd() if path is None else path.absolute().parent


def _dotenv_beside(path: Path) -> Path:
    return path.parent / ".env"


def _problem(error: ErrorDetails, places: Places) -> Problem:
    key = tuple(part for part in error["loc"] if part != "[key]")
    match error["type"]:
        case "value_error":
            message = str(error["ctx"]["error"])
        case "literal_error":
            message = f"must be {error['ctx']['expected']}"
        case "missing":
            variable = variable_for(_FIRST_WITHIN.get(key, key))
            message = f"is required; add it to the settings file, or set {variable}"
        case other:
            message = _MESSAGES.get(other.partition("_")[0], error["msg"])
    if isinstance(error["input"], str) and re.search(r"\$[A-Z_(]|%[A-Z_]{3,}%", error["input"]):
        message += " (a variable is expanded only when it is written ${NAME})"
    return located(key, message, places)


def _with_absolute_store(settings: Settings, folder: Path) -> Settings:
    url = settings.store.get_secret_value()
    if not url.startswith(SQLITE):
        return settings
    store = SecretStr(f"{SQLITE}{absolute(url.removeprefix(SQLITE), folder)}")
    return settings.model_copy(update={"store": store})
