"""Lets pandapower's OutputWriter log the tables that the studies add.

The writer takes the rows of `res_x` from the table `x`, once, before the first step. Ours have no such
table, and their rows are known only when a step is solved.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from pandapower.timeseries import OutputWriter

from ..errors import InputError
from ..grid.ppc import Net
from .state import added_tables


class _EveryRow(list[int]):
    """The rows to log, which grow as steps bring them."""


def allow_logging() -> None:
    start, save = OutputWriter.init_log_variables, OutputWriter.save_to_parameters

    @wraps(start)
    def init_log_variables(writer: Any, net: Net) -> None:
        asked = writer.log_variables
        writer.log_variables = [_with_rows(net, *entry) for entry in asked]
        try:
            start(writer, net)
        finally:
            writer.log_variables = asked

    @wraps(save)
    def save_to_parameters(writer: Any) -> None:
        outputs = writer.output_list
        ours = [output for output in outputs if _is_ours(output)]
        writer.output_list = [output for output in outputs if not _is_ours(output)]
        try:
            save(writer)
        finally:
            writer.output_list = outputs
        for output in ours:
            _log(writer, *output.args)

    OutputWriter.init_log_variables, OutputWriter.save_to_parameters = init_log_variables, save_to_parameters


def _with_rows(net: Net, table: str, column: str, rows: Any = None, *evaluation: Any) -> tuple[Any, ...]:
    if rows is None and table.startswith("res_") and (table not in net or table in added_tables(net)):
        rows = _EveryRow()
    return table, column, rows, *evaluation


def _is_ours(output: Any) -> bool:
    return any(isinstance(argument, _EveryRow) for argument in getattr(output, "args", ()))


def _log(
    writer: Any, table: str, column: str, net: Net, rows: _EveryRow, evaluate: Any, name: str | None
) -> None:
    if table not in net or column not in net[table]:
        raise InputError(f"The OutputWriter is to log {table}.{column}, which this run does not write.")
    values, key = net[table][column], name or f"{table}.{column}"
    log, step = writer.np_results[key], writer.time_step_lookup[writer.time_step]
    if evaluate is not None:
        log[step] = evaluate(values.to_numpy()) if len(values) else np.nan
        rows[:] = range(log.shape[1])
        return
    rows.extend(values.index.difference(rows).tolist())
    if len(rows) > log.shape[1]:
        log = np.column_stack([log, np.full((len(log), len(rows) - log.shape[1]), np.nan)])
    if len(values) and not pd.api.types.is_numeric_dtype(values):
        log = log.astype(object, copy=False)
    log[step] = values.reindex(rows).to_numpy()
    writer.np_results[key] = log
