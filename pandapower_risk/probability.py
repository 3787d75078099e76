"""Outage probabilities from reliability data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError

HOURS_PER_YEAR = 8760.0


def outage_probability(rate_per_year: Any, repair_hours: Any, *, exclusive: bool = True) -> Any:
    """Turn outage rates and repair times into probabilities.

    Each element fails and is repaired on its own, so its odds of being out are
    ``rate_per_year * repair_hours / 8760``.

    Parameters
    ----------
    rate_per_year : float, array or pandas.Series
        Failures per year in service.
    repair_hours : float, array or pandas.Series
        Mean time to repair.
    exclusive : bool
        True: the probability that this element is the one out, given that at most one of all those
        passed is out, ``odds / (1 + sum(odds))``. These sum to less than 1, as an N-1 study needs, so
        pass all elements in one call. False: each element's unavailability, ``odds / (1 + odds)``.

    Returns
    -------
    float, array or pandas.Series
        Shaped and indexed like the input.
    """
    for name, given in (("rate_per_year", rate_per_year), ("repair_hours", repair_hours)):
        values = pd.Series(given if isinstance(given, pd.Series) else np.ravel(given))
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        wrong = values[~(np.isfinite(numbers) & (numbers >= 0))]
        if len(wrong):
            raise InputError(f"{name}, row {wrong.index[0]}: {wrong.iloc[0]} is not a number of 0 or more")
    try:
        odds = np.multiply(rate_per_year, repair_hours) / HOURS_PER_YEAR
    except (ValueError, TypeError) as error:
        raise InputError("rate_per_year and repair_hours must be numbers of the same length") from error
    if np.isnan(odds).any():
        raise InputError("rate_per_year and repair_hours must have the same index")
    return odds / (1 + (odds.sum() if exclusive else odds))
