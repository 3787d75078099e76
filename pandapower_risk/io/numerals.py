"""Numbers as people write them. One decimal mark holds for a whole file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

from ..errors import InputError
from .cells import Cells

_SPACING = {**dict.fromkeys(map(ord, "'\u2019\u00a0\u202f\u2009"), " "), 0x2212: "-"}
_NUMERAL = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_TRUTH = {
    **dict.fromkeys(("true", "yes", "on", "wahr", "ja"), True),
    **dict.fromkeys(("false", "no", "off", "falsch", "nein"), False),
}

Placed = tuple[int, object, Any]


def _bare(text: str, unit: str) -> str | None:
    if _NUMERAL.fullmatch(text):
        return text
    text = text.removesuffix(unit).translate(_SPACING).strip()
    if " " in text:
        text = re.sub(r"(?<=\d) (?=\d{3}(\D|$))", "", text)
    return text if _NUMERAL.fullmatch(text) else None


def is_numeral(cell: Any, unit: str = "MW") -> bool:
    if isinstance(cell, str):
        return _bare(cell, unit) is not None
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def truth(cell: Any) -> bool | None:
    """None where the cell is no word for true or false."""
    return _TRUTH.get(str(cell).casefold())


def decimal_mark(cells: Cells, values: Iterable[Placed], given: str | None, unit: str) -> str:
    """`values` are the row, column and cell of everything that should be a number."""
    return checked_mark(given) or shown_mark(cells, values, unit) or "."


def checked_mark(given: str | None) -> str | None:
    if given not in (None, *_OTHER):
        raise InputError(f"decimal must be '.' or ',', and is {given!r}.")
    return given


def shown_mark(cells: Cells, values: Iterable[Placed], unit: str) -> str | None:
    """None where no number has a mark."""
    doubtful, likely = None, None
    for row, column, cell in values:
        text = _bare(cell, unit) if isinstance(cell, str) else None
        if text is not None and ("." in text or "," in text):
            last = text[max(text.rfind("."), text.rfind(","))]
            if not _GROUPED[last].fullmatch(text):
                return last
            if text.count(last) > 1:
                return _OTHER[last]
            if last == "," or cells.separator == ";":
                doubtful = doubtful or (row, column, cell)
            likely = last
    if doubtful:
        row, column, cell = doubtful
        raise cells.error(
            row,
            column,
            f"the mark in {cell} may be a decimal mark or a thousands separator. Pass decimal='.' or decimal=','.",
        )
    return likely


def to_number(cell: Any, decimal: str, unit: str) -> float:
    """NaN where the cell is no number."""
    if not isinstance(cell, str):
        return float(cell) if is_numeral(cell) else math.nan
    text, thousands = _bare(cell, unit), _OTHER[decimal]
    if text is None or (thousands in text and not _GROUPED[thousands].fullmatch(text.partition(decimal)[0])):
        return math.nan
    try:
        return float(text.replace(thousands, "").replace(decimal, "."))
    except ValueError:
        return math.nan
