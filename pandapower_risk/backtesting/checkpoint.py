"""A folder that keeps each finished window. Its files are JSON, which holds every float exactly and runs no code."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.ppc import Net
from ..io.export import write_whole

Record = dict[str, Any]

_MANIFEST = "backtest.json"
# Controllers count through the profiles that they give.
_NOT_INPUT = {"converged", "OPF_converged", "controller", "output_writer", "std_types", "name", "version"}
# A cell may hold any object, and that may refer to itself.
_DEEPEST = 12


class Checkpoint:
    """`study` has all that the results depend on, under the names by which a refusal tells what differs."""

    def __init__(self, folder: str | os.PathLike[str], study: Mapping[str, Any]) -> None:
        self._folder = Path(folder).expanduser()
        ours = {name: digest(value) for name, value in study.items()}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"checkpoint must be a folder, and {folder} cannot be one: {error.strerror}."
            ) from error
        if (theirs := self._read(_MANIFEST)) is None:
            self._write(_MANIFEST, ours)
        elif differing := sorted(name for name in {*ours, *theirs} if ours.get(name) != theirs.get(name)):
            raise InputError(
                f"{folder} is the checkpoint of another study, which differs in {listing(differing)}. Give each "
                "study a folder of its own."
            )
        self._chain = digest(ours)
        """Stands for the study and all its windows so far, so that a window is never joined to another past."""

    def finished(self) -> Iterator[Record]:
        """The windows that are kept, from the first up to one that is missing."""
        count = 0
        while (kept := self._read(_file(count))) is not None and kept.get("follows") == self._chain:
            if kept.get("digest") != _digest_of_json(kept.get("window")):
                raise self._damaged(_file(count))
            self._chain, count = digest([self._chain, kept["digest"]]), count + 1
            yield kept["window"]

    def keep(self, position: int, record: Record) -> None:
        own = _digest_of_json(record)
        self._write(_file(position), {"follows": self._chain, "digest": own, "window": record})
        self._chain = digest([self._chain, own])

    def _write(self, name: str, content: Record) -> None:
        write_whole(self._folder / name, json.dumps(content).encode())

    def _read(self, name: str) -> Record | None:
        try:
            content = json.loads((self._folder / name).read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValueError):
            content = None
        if not isinstance(content, dict):
            raise self._damaged(name)
        return content

    def _damaged(self, name: str) -> InputError:
        return InputError(f"{self._folder / name} is damaged, or is not a backtest's. Remove it to go on.")


def _file(position: int) -> str:
    return f"window-{position + 1:05}.json"


def _digest_of_json(content: Any) -> str:
    return hashlib.blake2b(json.dumps(content).encode(), digest_size=16).hexdigest()


def net_input(net: Net) -> dict[str, Any]:
    """What is left when results are taken away. An empty table says nothing."""
    return {
        f"net.{name}": value
        for name, value in net.items()
        if not (name.startswith(("res_", "_")) or name in _NOT_INPUT or getattr(value, "empty", False))
    }


def digest(value: Any) -> str:
    """Equal in any process for equal content. A path stands for what its file holds."""
    found = hashlib.blake2b(digest_size=16)
    for piece in _pieces(value, _DEEPEST):
        found.update(len(piece).to_bytes(8, "little") + piece)
    return found.hexdigest()


def _pieces(value: Any, depth: int) -> Iterator[bytes]:
    parts: Any = ()
    if isinstance(value, os.PathLike) and os.path.isfile(value):
        yield Path(value).read_bytes()
    elif isinstance(value, pd.DataFrame):
        parts = value.index, *sorted(value.items(), key=lambda item: str(item[0]))
        parts = parts[0], *((name, column.to_numpy()) for name, column in parts[1:])
    elif isinstance(value, pd.Series):
        parts = value.index, value.to_numpy()
    elif isinstance(value, pd.MultiIndex):
        parts = *value.levels, *value.codes
    elif isinstance(value, np.ndarray | pd.Index) and value.dtype.kind in "fiub":
        yield np.nan_to_num(
            np.asarray(value, dtype="<f8"), nan=-np.pi, posinf=np.inf, neginf=-np.inf
        ).tobytes()
    elif isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=str)
    elif pd.api.types.is_list_like(value):
        parts = value
    elif pd.api.types.is_scalar(value):
        yield repr(float(value) if isinstance(value, Real | np.bool_) else str(value)).encode()
    else:
        parts = type(value).__name__, getattr(value, "__dict__", None)
    for part in parts if depth else ():
        yield from _pieces(part, depth - 1)
    yield b""
