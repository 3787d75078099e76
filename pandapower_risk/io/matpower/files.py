"""What a `.m` or `.mat` file holds."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import scipy.io

from ...errors import InputError, listing, warn
from ..text import Source, decode, read_bytes
from .matlab.statements import Workspace, interpret

# A version-1 file returns its matrices by position. Some older ones have no areas.
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def is_matlab_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".m", ".mat")


def read_workspace(path: Source) -> Workspace:
    data, name = read_bytes(path), Path(path).name
    if Path(path).suffix.lower() == ".m":
        workspace = interpret(decode(data, name, quiet=True), name)
        unset = [output for output in workspace.outputs if output not in workspace.variables]
        if unset:
            raise InputError(f"{name} returns {listing(unset)}, which it never sets.")
        return workspace
    try:
        content = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as a MAT-file ({error}). In MATLAB, save it with -v7."
        ) from error
    return Workspace({key: value for key, value in content.items() if not key.startswith("__")}, ())


def read_fields(path: Source) -> Mapping[str, Any]:
    """The fields of the case that MATPOWER's `loadcase` would find."""
    workspace, name = read_workspace(path), Path(path).name
    variables, outputs = workspace.variables, workspace.outputs
    if outputs:
        first = variables[outputs[0]]
        if isinstance(first, dict):
            return first
        known = set(outputs) <= set(_VERSION_1_OUTPUTS) and "areas" not in outputs
        fields = outputs if known else _VERSION_1_OUTPUTS + outputs[len(_VERSION_1_OUTPUTS) :]
        return {"version": "1"} | {field: variables[output] for field, output in zip(fields, outputs)}
    structs = {key: value for key, value in variables.items() if isinstance(value, dict)}
    cases = {key: value for key, value in structs.items() if key == "mpc" or "bus" in value}
    if not cases:
        return variables
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{name} holds several cases, {listing(cases)}. Call the one to read mpc.")
    chosen = "mpc" if "mpc" in cases else next(iter(cases))
    # A script's other variables have served its statements.
    others = [key for key in (variables if Path(path).suffix.lower() == ".mat" else cases) if key != chosen]
    if others:
        warn(f"{name}: the case is {chosen}, and {listing(others)} beside it is not read.")
    return cases[chosen]
