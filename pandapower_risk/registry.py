"""Finds the plugins, and publishes their studies."""

from __future__ import annotations

import re
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import pandapower as pp
import pluggy

from . import hookspecs
from .errors import InputError, warn
from .model.further import FurtherPart

manager = pluggy.PluginManager(hookspecs.PROJECT)
manager.add_hookspecs(hookspecs)

_CATALOGUES = ("risk_studies", "risk_lp_backends", "risk_mip_backends", "risk_contingency_sources")
_OUR_NAMES = [
    "binding",
    "branch",
    "bus",
    "constraint",
    "contingency",
    "convergence",
    "cost",
    "energy",
    "lost",
    "make_whole",
    "outage",
    "policy",
    "profile",
    "recourse",
    "risk",
    "sample",
    "schedule",
    "settlement",
    "spinning",
    "total",
    "uncertainty",
    "unit",
    "window",
]
_published: dict[str, Callable[..., Any]] = {}
_tokens: dict[int, str] = {}


@dataclass(frozen=True)
class Registration:
    """`token` is new each time that a plugin is registered, and a forked process inherits it."""

    name: str
    plugin: object
    token: str


def registrations() -> list[Registration]:
    return [
        Registration(name, plugin, _tokens.setdefault(id(plugin), uuid.uuid4().hex))
        for name, plugin in manager.list_name_plugin()
        if plugin is not None
    ]


def replace_plugins(wanted: list[Registration]) -> None:
    """Have just these plugins, which were valid together where they came from."""
    for found in registrations():
        manager.unregister(found.plugin)
    _tokens.clear()
    for found in wanted:
        manager.register(found.plugin, found.name)
        _tokens[id(found.plugin)] = found.token
    _publish()


def catalogue(hook: str) -> dict[str, Any]:
    """What all plugins offer through one hook, by name."""
    return {name: value for offer in getattr(manager.hook, hook)() for name, value in offer.items()}


def parts() -> list[type[FurtherPart]]:
    """In the order in which their plugins were registered."""
    return [part for offer in reversed(manager.hook.risk_parts()) for part in offer]


def _require_valid_parts() -> None:
    # A part's name begins those of its tables, and of its column in the settlement.
    taken = [*_OUR_NAMES]
    for part in parts():
        if not (
            isinstance(part, type)
            and issubclass(part, FurtherPart)
            and re.fullmatch("[a-z][a-z_]*", part.name)
        ):
            raise InputError(
                f"risk_parts must offer subclasses of FurtherPart with a lower-case name: {part!r}."
            )
        if any(name.startswith(part.name) or part.name.startswith(name) for name in taken):
            raise InputError(
                f"risk_parts offers the name {part.name!r}, which is too like one that is in use."
            )
        taken.append(part.name)


def _homes() -> tuple[Any, ...]:
    # On the class, a study is a method of every net, and is never copied or saved with one.
    return sys.modules[hookspecs.PROJECT], pp, pp.pandapowerNet


def _publish() -> None:
    studies = catalogue("risk_studies")
    for home in _homes():
        for name in _published.keys() - studies.keys():
            delattr(home, name)
        for name, study in studies.items():
            setattr(home, name, study)
    _published.clear()
    _published.update(studies)


def _require_free_names() -> None:
    for hook in _CATALOGUES:
        names = [name for offer in getattr(manager.hook, hook)() for name in offer]
        taken = {name for name in names if names.count(name) > 1}
        if hook == "risk_studies":
            new = set(names) - _published.keys()
            taken |= {name for name in new if hasattr(pp, name) or hasattr(pp.pandapowerNet, name)}
            if _published and new:
                taken |= new & {*vars(sys.modules[hookspecs.PROJECT]), *pp.create_empty_network()}
        if taken:
            raise InputError(f"{hook} offers {sorted(taken)}, which is already in use.")
        for name, value in catalogue(hook).items():
            if not (isinstance(name, str) and callable(value)):
                raise InputError(f"{hook} must map names to callables, and offers {name!r}: {value!r}.")


def register_plugin(plugin: object, name: str | None = None) -> None:
    """Register a plugin that has no entry point, such as one written in a notebook.

    Parameters
    ----------
    plugin : module or object
        Holds functions marked with `hookimpl`.
    name : str, optional
        Its name in messages.
    """
    if manager.is_registered(plugin):
        return
    try:
        manager.register(plugin, name)
        manager.check_pending()
        _require_free_names()
        _require_valid_parts()
    except BaseException:
        if manager.is_registered(plugin):
            manager.unregister(plugin)
        raise
    _tokens[id(plugin)] = uuid.uuid4().hex
    _publish()


def unregister_plugin(plugin: object) -> None:
    """Remove a plugin and its studies.

    Parameters
    ----------
    plugin : module or object
        What was registered.
    """
    manager.unregister(plugin)
    _publish()


def load_installed_plugins() -> None:
    for entry in metadata.entry_points(group=hookspecs.PROJECT):
        module = sys.modules.get(entry.module)
        if module is not None and getattr(module.__spec__, "_initializing", False):
            _load_once_imported(module.__spec__, entry)
        else:
            _load(entry)


def _load(entry: metadata.EntryPoint) -> None:
    try:
        register_plugin(entry.load(), entry.name)
    except (Exception, SystemExit) as error:
        warn(
            f"The plugin {entry.name!r} ({entry.value}) is broken and was left out: {type(error).__name__}: {error}"
        )


def _load_once_imported(spec: Any, entry: metadata.EntryPoint) -> None:
    """The plugin's own import brought us here, so its hooks are not defined yet. Python marks the end of
    an import on the module's spec, and offers no other notice of it.
    """
    plain = type(spec)

    def notice(self: Any, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)
        if name == "_initializing" and not value:
            self.__class__ = plain
            if entry.module in sys.modules:
                _load(entry)

    spec.__class__ = type(plain.__name__, (plain,), {"__setattr__": notice})
