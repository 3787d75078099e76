"""Many studies of one net."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .. import registry
from ..backtesting import arguments_of
from ..checks.elements import OPTIONAL_COLUMNS
from ..checks.faults import Faults, suggestion
from ..errors import InputError, listing
from ..grid.ppc import Net
from ..grid.reuse import reusing
from ..results.backtest import Backtest
from ..studies.run import require_net
from .plugins import PluginParcel

Member = Mapping[str, Any]
Row = dict[str, Any]


@dataclass(frozen=True)
class _Task:
    """What all members share."""

    net: Net
    study: str | Callable[..., Any]
    options: Row
    collect: Callable[[Any], Mapping[str, Any]] | None

    def run(self, members: list[Member]) -> list[Row]:
        rows = []
        with reusing():
            for member in members:
                try:
                    rows.append(self._solve(member))
                except Exception as error:
                    rows.append(_failed(error))
        return rows

    def _solve(self, member: Member) -> Row:
        net = copy.deepcopy(self.net)
        net.update({name: _unshared(table) for name, table in net.items() if isinstance(table, pd.DataFrame)})
        study = registry.catalogue("risk_studies")[self.study] if isinstance(self.study, str) else self.study
        for key in (key for key in member if "." in key):
            _set_column(net, key, member[key])
        arguments = self.options | {key: value for key, value in member.items() if "." not in key}
        found = study(net, **_unshared(arguments))
        if isinstance(found, Backtest):
            collected = self.collect(found) if self.collect else {}
            return {
                "status": "solved",
                "error": "",
                "objective": found.summary.cost,
                **found.summary,
                **collected,
            }
        risk = net["res_risk"].to_dict("records")[0] if "res_risk" in net else {}
        risk.pop("fingerprint", None)
        collected = self.collect(net) if self.collect else {}
        return {"status": "solved", "error": "", "objective": net.get("res_cost"), **risk, **collected}


def _unshared(value: Any) -> Any:
    """Copies of a table share the lookup of its labels, which pandas builds wrongly if two threads ask at once."""
    if type(value) is dict:
        return {key: _unshared(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.copy(deep=False)
        value.index = value.index.copy(deep=True)
        if isinstance(value, pd.DataFrame):
            value.columns = value.columns.copy(deep=True)
    return value


def run_batch(
    net: Net,
    members: Iterable[Member] | Mapping[Any, Member] | pd.DataFrame,
    study: str | Callable[..., Any] = "runrsced",
    *,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    collect: Callable[[Any], Mapping[str, Any]] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run a study for many operating points or parameter sets. A member that fails is recorded.

    Parameters
    ----------
    net : pandapowerNet
        Each member works on a copy.
    members : iterable of dict, dict of dict, or DataFrame
        In a member, a key such as ``"load.p_mw"`` sets that column, to one value, an array or a Series
        by index. Any other key is an argument of the study. In a DataFrame, NaN means not set.
    study : str or callable
    executor : concurrent.futures.Executor, optional
        A process pool, say, or a Dask client's ``get_executor()``. By default the members run here in turn.
        Workers use the plugins that are registered here; where one cannot load them, its members fail.
    chunk_size : int, optional
        Members in one task, which share the network's factors while its topology stays the same. By
        default there are four tasks for each core of this machine.
    collect : callable, optional
        Takes each solved net, or each `Backtest`, and returns more values for its row.
    **options
        Arguments of the study for all members.

    Returns
    -------
    DataFrame
        A row a member: its scalar settings, `status` ("solved" or "failed"), `error`, `objective`, and
        the columns of `res_risk`, or of a backtest's `summary`.
    """
    require_net(net)
    faults, studies = Faults(), registry.catalogue("risk_studies")
    if not callable(study):
        faults.choice("study", study, studies)
    if executor is not None and not hasattr(executor, "submit"):
        faults.add(
            f"executor must be a concurrent.futures executor, such as ProcessPoolExecutor(2), and is {executor!r}."
        )
    if chunk_size is not None:
        faults.whole("chunk_size", chunk_size)
    index, listed = _members(members)
    if not all(isinstance(member, Mapping) for member in listed):
        faults.add("Each member must be a dict, such as {'alpha': 0.9} or {'load.scaling': 1.1}.")
    faults.raise_any()
    if "progress" in arguments_of(studies[study] if isinstance(study, str) else study):
        options = {"progress": False} | options
    task = _Task(net, study, options, collect)
    if executor is None:
        rows = task.run(listed)
    else:
        size = chunk_size or max(math.ceil(len(listed) / 4 / (os.cpu_count() or 1)), 1)
        chunks = [listed[first : first + size] for first in range(0, len(listed), size)]
        plugins = PluginParcel()
        rows = _gather([(chunk, executor.submit(_run_on_worker, plugins, task, chunk)) for chunk in chunks])
    settings = [
        {key: value for key, value in member.items() if pd.api.types.is_scalar(value)} for member in listed
    ]
    return pd.DataFrame(
        [given | row for given, row in zip(settings, rows)] or None,
        index=index,
        columns=None if rows else list(_failed("")),
    )


def _members(members: Any) -> tuple[pd.Index, list[Member]]:
    if isinstance(members, pd.DataFrame):
        rows, given = members.to_dict("records"), members.notna().to_dict("records")
        return members.index, [
            {key: row[key] for key in row if known[key]} for row, known in zip(rows, given)
        ]
    if isinstance(members, Mapping):
        return pd.Index(list(members)), list(members.values())
    listed = list(members)
    return pd.RangeIndex(len(listed)), listed


def _failed(error: object) -> Row:
    return {"status": "failed", "error": f"{type(error).__name__}: {error}", "objective": math.nan}


def _gather(tasks: list[tuple[list[Member], Future[list[Row]]]]) -> list[Row]:
    rows = []
    try:
        for chunk, future in tasks:
            try:
                rows += future.result()
            except Exception as error:
                rows += [_failed(error)] * len(chunk)
    finally:
        for _, future in tasks:
            future.cancel()
    return rows


def _run_on_worker(plugins: PluginParcel, task: _Task, members: list[Member]) -> list[Row]:
    with plugins.installed():
        return task.run(members)


def _set_column(net: Net, key: str, value: Any) -> None:
    et, _, column = key.partition(".")
    table = net.get(et)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{key!r}: the net has no table {et!r}.")
    if column not in table.columns and column not in OPTIONAL_COLUMNS.get(et, ()):
        raise InputError(f"{key!r}: net.{et} has no such column.{suggestion(column, table.columns)}")
    if isinstance(value, Mapping | pd.Series):
        value = pd.Series(value)
        if len(value.index.difference(table.index)):
            raise InputError(f"{key!r}: net.{et} has no row {listing(value.index.difference(table.index))}.")
        # Through objects, since a column of whole numbers or flags may not hold the new values.
        merged = table[column].astype(object) if column in table else pd.Series(math.nan, table.index, object)
        merged.loc[value.index] = value.astype(object)
        table[column] = merged.infer_objects()
    else:
        table[column] = value
