"""Synthetic wind, for those who have no data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtr

from .checks.faults import Faults


def synthetic_wind(
    capacity_mw: Mapping[Hashable, float] | pd.Series,
    count: int = 1000,
    *,
    mean: Any = 0.4,
    spread: Any = 0.15,
    correlation: Any = 0.5,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw correlated outputs between zero and each farm's capacity. They are synthetic, and fit no real site.

    Each farm follows a beta distribution, and a Gaussian copula joins them.

    Parameters
    ----------
    capacity_mw : mapping or Series
        By the label that each column is to have, such as ``net.sgen.max_p_mw``.
    count : int
        The number of samples.
    mean, spread : float or array_like
        The mean and the standard deviation, as shares of capacity, for all farms or for each.
    correlation : float or matrix
        That of the copula. The outputs' own comes out slightly lower.
    seed : int

    Returns
    -------
    DataFrame
        In MW, a row a sample.
    """
    faults = Faults()
    if not isinstance(capacity_mw, Mapping | pd.Series) or not len(capacity_mw):
        faults.add(
            f"capacity_mw must map each farm to its capacity, as in {{0: 40.0}}, and is {capacity_mw!r}."
        )
        faults.raise_any()
    capacities = dict(capacity_mw.items())
    farms = len(capacities)
    faults.whole("count", count)
    faults.whole("seed", seed, 0)
    for label, capacity in capacities.items():
        faults.number(f"The capacity of {label!r}", capacity)
    try:
        mean, spread = (np.broadcast_to(np.asarray(value, dtype=float), farms) for value in (mean, spread))
        matrix = np.broadcast_to(np.asarray(correlation, dtype=float), (farms, farms)).copy()
    except (TypeError, ValueError):
        faults.add(
            f"mean and spread must be one number or {farms}, and correlation one or a {farms} by {farms} matrix."
        )
    faults.raise_any()
    if np.ndim(correlation) == 0:
        np.fill_diagonal(matrix, 1.0)
    if not ((spread > 0) & (spread**2 < mean * (1 - mean))).all():
        faults.add(
            "mean must lie between 0 and 1, and spread between 0 and the square root of mean * (1 - mean)."
        )
    if not (
        np.allclose(matrix, matrix.T)
        and np.allclose(np.diag(matrix), 1)
        and np.linalg.eigvalsh(matrix)[0] > -1e-9
    ):
        faults.add("correlation must be symmetric and positive semidefinite, with ones on its diagonal.")
    faults.raise_any()
    # The symmetric root is unique, so a seed draws the same samples on every machine.
    variance, axes = np.linalg.eigh(matrix)
    normal = (
        np.random.default_rng(seed).standard_normal((count, farms))
        @ (axes * np.sqrt(np.where(variance > 1e-12, variance, 0)))
        @ axes.T
    )
    concentration = mean * (1 - mean) / spread**2 - 1
    shares = betaincinv(mean * concentration, (1 - mean) * concentration, ndtr(normal))
    return pd.DataFrame(shares * list(capacities.values()), columns=list(capacities))
