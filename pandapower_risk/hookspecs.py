"""The plugin interface.

A plugin is a module with functions of these names, each marked with `hookimpl`. It is found through the
entry-point group ``pandapower_risk``, or handed to `register_plugin`. The built-in studies, GLOP, reserve and
the built-in outages come in through the same hooks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pluggy

from .lp.interface import BackendFactory, MipBackendFactory
from .model.further import FurtherPart

PROJECT = "pandapower_risk"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@dataclass(frozen=True)
class Contingency:
    """Elements that fail together.

    Parameters
    ----------
    elements : sequence of (str, int)
        Table and index of each, such as ``("line", 3)``. ``("bus", 7)`` is all that connects to a busbar.
    name : str, optional
        Its label in results and messages.
    probability : float, optional
        By default a single element's `outage_probability`, and then the study's `probability`.
    one_circuit : bool
        Lose one circuit of each row with ``parallel > 1``, and not the whole row.
    """

    elements: Sequence[tuple[str, int]]
    name: str | None = None
    probability: float | None = None
    one_circuit: bool = False


@dataclass(frozen=True)
class LinearConstraint:
    """``lower <= sum of coefficient * power <= upper``, in the nominal state, and optionally after outages.

    Parameters
    ----------
    name : str
        Its label in `res_constraint` and in messages.
    terms : mapping of (str, int) to float
        A coefficient for each table and index. The power of a branch or dcline is what enters at its
        from bus or high-voltage bus; that of a unit is its `p_mw`. An element out of service counts as zero.
    lower, upper : float
        In MW.
    lower_nminus1, upper_nminus1 : float
        The limits after each outage and its recourse, in MW. They are as hard as those of a branch, and are for
        sums of branch flows alone.
    """

    name: str
    terms: Mapping[tuple[str, int], float] = field(default_factory=dict)
    lower: float = -np.inf
    upper: float = np.inf
    lower_nminus1: float = -np.inf
    upper_nminus1: float = np.inf


ContingencySource = Callable[[Any, Any], Iterable[Contingency]]


@hookspec
def risk_studies() -> Mapping[str, Callable[..., Any]] | None:
    """Return studies by name. Each takes the net first, and appears as `ppr.name`, `pp.name` and `net.name()`."""


@hookspec
def risk_lp_backends() -> Mapping[str, BackendFactory] | None:
    """Return LP back ends by the name that `solver=` selects. Each value makes an empty `LpBackend`."""


@hookspec
def risk_mip_backends() -> Mapping[str, MipBackendFactory] | None:
    """Return back ends for on/off decisions, by the name that `mip_solver=` selects. Each makes a `MipBackend`."""


@hookspec
def risk_contingency_sources() -> Mapping[str, ContingencySource] | None:
    """Return sources of outages, by the key that selects them in `contingencies`.

    For ``contingencies={key: value}``, the source is called with the net and that value.
    """


@hookspec
def risk_constraints(net: Any, study: str) -> Iterable[LinearConstraint] | None:
    """Return extra constraints on the dispatch of a study. Raise `InputError` for bad input."""


@hookspec
def risk_parts() -> Iterable[type[FurtherPart]] | None:
    """Return subclasses of `FurtherPart`. Each joins every study of a net in which its `read` finds input."""


@hookspec
def risk_results(net: Any, study: str) -> Mapping[str, pd.DataFrame] | None:
    """Return extra result tables, by names that start with ``res_``.

    `net` holds the study's own results, `res_constraint` among them, and must not be changed. The tables
    are removed when the next study starts.
    """
