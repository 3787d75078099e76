"""Sample files."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from ..arrays import Floats, or_default
from ..errors import InputError, listing, warn
from ..grid.ppc import Net
from ..grid.tables import numbers
from ..labels import label
from .blocks import Table, open_table
from .columns import Numbers, read_numbers
from .header import Content
from .names import ElementNames, Key, as_index
from .numerals import is_numeral
from .sample_labels import with_steps
from .text import Source
from .times import Calendar

_UNCERTAIN_TABLES = ("sgen", "load")
# Values look like kW beyond these multiples of an element's rating, or where it has none, of its p_mw.
_KW_OVER_RATING, _KW_OVER_SET_POINT = 2, 100
# They look like per unit if none passes this, on an element of so many MW that it would hardly stay there.
_MOST_PER_UNIT, _LEAST_TELLING_MW = 1.05, 5


def read_samples(
    path: Source,
    net: Net | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    by_step: bool = False,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    step_hours: float | None = None,
    time_label: str | None = None,
) -> pd.DataFrame:
    """Read samples in MW from a CSV, xlsx or Parquet file.

    The encoding, separator and decimal mark are detected. Titles, empty rows, remarks, and time or index
    columns are left out. Where the file could mean two things, the error names the cell and the option.

    Parameters
    ----------
    path : path
        One column for each uncertain element, under its name or its sgen index.
    net : pandapowerNet, optional
        With it, columns are matched to elements and spelt as the net does, and values far from a farm's
        rating draw a warning.
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str or int, optional
        Needed only where the file leaves them in doubt.
    by_step : bool
        For `runriskschedule`: keep the step of each sample, from a column `step` or from times that repeat.
    timezone, dayfirst, step_hours, time_label
        For those times, as in `read_profiles`.

    Returns
    -------
    DataFrame
        A row a sample. With `by_step`, its index has the levels step and sample.
    """
    found = sample_numbers(open_table(path, encoding, sheet), net, decimal, labelled=by_step)
    table = (
        with_steps(found, Calendar(timezone, dayfirst, step_hours, time_label)) if by_step else found.values
    )
    if by_step and table.index.nlevels == 1:
        raise InputError(
            f"{found.name} does not tell each sample's step. Give it the columns step and sample."
        )
    if net is not None:
        names = ElementNames(net, _UNCERTAIN_TABLES)
        warn_of_odd_sizes(net, [names.find(label) for label in table.columns], table.to_numpy())
    return table


def load_samples(path: Source, net: Net) -> pd.DataFrame:
    """For a study, which warns of odd sizes itself."""
    return sample_numbers(open_table(path), net).values


def sample_numbers(
    table: Table, net: Net | None, decimal: str | None = None, *, labelled: bool = False
) -> Numbers:
    names = None if net is None else ElementNames(net, _UNCERTAIN_TABLES)
    rename = as_index if names is None else partial(_as_in_net, names)
    return read_numbers(table, Content("samples", "MW", names), rename, decimal, labelled=labelled)


def _as_in_net(names: ElementNames, heading: Any) -> Any:
    et, index = key = names.find(heading)
    name = names.name_of(key)
    if not is_numeral(heading) and isinstance(name, str) and names.matches(name) == [key]:
        return name
    return index if et == "sgen" else key


def warn_of_odd_sizes(net: Net, keys: list[Key], values: Floats) -> None:
    """Samples in kW, or per unit, are far from what the element can do."""
    large, small = [], []
    for (et, index), most, least in zip(keys, values.max(axis=0), values.min(axis=0)):
        peak = max(most, -least)
        row = net[et].loc[[index]]
        rating, usual = (
            or_default(numbers(row, "max_p_mw"), numbers(row, "sn_mva"))[0],
            abs(numbers(row, "p_mw")[0]),
        )
        size = f"a rating of {rating:.6g} MW" if rating > 0 else f"a p_mw of {usual:.6g}"
        if peak > (_KW_OVER_RATING * rating if rating > 0 else _KW_OVER_SET_POINT * usual) > 0:
            large.append(f"{label(net, et, index)} (up to {peak:.6g}, against {size})")
        elif (
            least >= 0
            and 0 < peak <= _MOST_PER_UNIT
            and (rating if rating > 0 else usual) >= _LEAST_TELLING_MW
        ):
            small.append(f"{label(net, et, index)} (up to {peak:.6g}, against {size})")
    for found, guess in ((large, "in kW"), (small, "per unit")):
        if found:
            warn(f"Samples must be in MW. Are those of {listing(found, 3)} {guess}?")
