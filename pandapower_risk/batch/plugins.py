"""The caller's plugins, packed for a worker in another process."""

from __future__ import annotations

import importlib
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace

import cloudpickle

from .. import registry
from ..errors import InputError

# Another machine may have this process's id, and a fork has this token.
_TOKEN = uuid.uuid4().hex
_swapping = threading.RLock()


def _process() -> tuple[str, int]:
    return _TOKEN, os.getpid()


@dataclass(frozen=True)
class _Packed:
    name: str
    token: str
    module: str | None = None
    pickled: bytes | None = None
    problem: str = ""

    def unpack(self) -> object:
        try:
            if self.module is not None:
                return importlib.import_module(self.module)
            if self.pickled is not None:
                return pickle.loads(self.pickled)
            problem = self.problem
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
        inherited = [found.plugin for found in registry.registrations() if found.token == self.token]
        if inherited:
            return inherited[0]
        raise InputError(
            f"The plugin {self.name!r} cannot be loaded in the worker ({problem}), and a study without it "
            "could differ. Install it there, make it picklable, or leave out the executor."
        )


def _pack(found: registry.Registration) -> _Packed:
    plugin = found.plugin
    if isinstance(plugin, ModuleType):
        name = plugin.__name__
        if name != "__main__" and plugin.__spec__ is not None and sys.modules.get(name) is plugin:
            return _Packed(found.name, found.token, module=name)
        hooks = (name for name in dir(plugin) if registry.manager.parse_hookimpl_opts(plugin, name))
        plugin = SimpleNamespace(**{name: getattr(plugin, name) for name in hooks})
    try:
        return _Packed(found.name, found.token, pickled=cloudpickle.dumps(plugin))
    except Exception as error:
        return _Packed(found.name, found.token, problem=f"{type(error).__name__}: {error}")


class PluginParcel:
    """The plugins that are registered now. Modules travel by name, and other objects by value."""

    def __init__(self) -> None:
        self._sender = _process()
        self._plugins = [_pack(found) for found in registry.registrations()]

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Within this block the process has these plugins and no others."""
        if self._sender == _process():
            yield
            return
        # The registry belongs to the whole process, so a worker's threads take turns.
        with _swapping:
            own = registry.registrations()
            try:
                registry.replace_plugins(
                    [registry.Registration(sent.name, sent.unpack(), sent.token) for sent in self._plugins]
                )
                yield
            finally:
                registry.replace_plugins(own)
