"""What summaries, messages and pictures call an element: its table and index, and its name where it has one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pandas as pd

from .errors import listing

# Controls that a terminal would act on, and marks that reverse the direction of the text around them.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]+")
_MEMBER = re.compile(r"([a-z][a-z0-9_]*) (-?\d+)")
_LONGEST = 40


def short(name: object, longest: int = _LONGEST) -> str:
    """A name on one line. Numbers are names too, as those of a MATPOWER case's buses are."""
    if isinstance(name, Real) and float(name) == float(name):
        name = f"{float(name):.15g}"
    text = _CONTROLS.sub(" ", name).strip() if isinstance(name, str) else ""
    return text if len(text) <= longest else text[: longest - 3] + "..."


def label(net: Any, et: str, index: Any, longest: int = _LONGEST) -> str:
    """Such as "line 3 (North-South)". A name that only repeats the index is left out."""
    return f"{et} {row_label(net.get(et), index, et, longest)}"


def row_label(table: Any, index: Any, et: str = "", longest: int = _LONGEST) -> str:
    """Such as "3 (North-South)", where the table is clear from the text around it."""
    name = name_of(table, index, et, longest)
    # A bare number would read as a second index, or as a value.
    return f"{index} ({'named ' * name.isdigit()}{name})" if name else str(index)


def name_of(table: Any, index: Any, et: str = "", longest: int = _LONGEST) -> str:
    """Empty where the row has no name that says more than its index."""
    has_names = isinstance(table, pd.DataFrame) and "name" in table.columns
    name = short(table["name"].get(index), longest) if has_names else ""
    return "" if name in (f"{et} {index}", str(index)) else name


def labels_of(net: Any, et: str, indices: Iterable[Any], most: int = 5) -> str:
    """Some rows of one table, such as "gen 0 (Coal), 3 and 2 more"."""
    return f"{et} {listing((row_label(net.get(et), index, et) for index in indices), most)}"


def outage_label(net: Any, name: str, members: object, longest: int = _LONGEST) -> str:
    """For a row of `res_contingency`: the name that the user gave the outage, or else its elements' labels."""
    if not isinstance(members, str) or name.removesuffix(" (one circuit)") != members.replace(", ", " + "):
        return short(name, longest)
    return _MEMBER.sub(lambda member: label(net, member[1], int(member[2]), longest), name)


@dataclass(frozen=True)
class _Subject:
    net: Any
    given_names: set[str] = field(default_factory=set)


# The solvers work on arrays and never see the net, yet their messages should use its names.
_subject: ContextVar[_Subject | None] = ContextVar("subject", default=None)


@contextmanager
def naming(net: Any) -> Iterator[None]:
    """Within this block, `named` and `named_outage` speak of this net."""
    token = _subject.set(_Subject(net))
    try:
        yield
    finally:
        _subject.reset(token)


def keep_outage_names(names: Iterable[str]) -> None:
    """The user's own names are shown as given, even one that reads like "line 3"."""
    if subject := _subject.get():
        subject.given_names.update(names)


def named(et: str, index: Any) -> str:
    """The label of an element of the net under study."""
    subject = _subject.get()
    return label(subject.net if subject else {}, et, index)


def named_outage(name: str) -> str:
    """The label of an outage of the net under study."""
    subject = _subject.get()
    if subject is None or name in subject.given_names:
        return _CONTROLS.sub(" ", name)
    return _MEMBER.sub(lambda member: named(member[1], int(member[2])), name)
