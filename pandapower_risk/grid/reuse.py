"""Lets the steps of a series share the work that their nets have in common.

What is kept is found again only by the whole content that it was made from, so no edit of a net can leave it stale.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Made = TypeVar("Made")
_Store = dict[str, tuple[object, Any]]

_store: ContextVar[_Store | None] = ContextVar("reusable", default=None)
_between_steps = threading.local()


@contextmanager
def reusing(store: _Store | None = None) -> Iterator[None]:
    """Within this block, a net with the branches of the last one shares its model and its factors."""
    token = _store.set({} if store is None else store)
    try:
        yield
    finally:
        _store.reset(token)


@contextmanager
def reusing_in_series(is_step: bool) -> Iterator[None]:
    """For one study. pandapower tells nobody when a time series ends, so the next study outside one frees the store."""
    if is_step:
        with reusing(vars(_between_steps)):
            yield
    else:
        vars(_between_steps).clear()
        yield


def content_of(*values: object) -> object:
    """Equal for two calls only if the values are."""
    try:
        return pickle.dumps(values)
    except Exception:
        # A cell may hold any object of the user's. If it has no pickle, it equals nothing.
        return object()


def reused(name: str, content: Callable[[], object], make: Callable[[], Made]) -> Made:
    """The last result of this name, if it was made from equal content. Nobody may change it."""
    store = _store.get()
    if store is None:
        return make()
    key = content()
    if name not in store or store[name][0] != key:
        store.pop(name, None)
        store[name] = key, make()
    made: Made = store[name][1]
    return made
