"""Case files of any supported kind."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandapower as pp

from ..errors import InputError
from ..grid.ppc import Net
from . import matpower
from .psse import read_raw
from .text import Source, decode, read_bytes

_PANDAPOWER = {
    ".p": "from_pickle",
    ".pkl": "from_pickle",
    ".pickle": "from_pickle",
    ".xlsx": "from_excel",
    ".db": "from_sqlite",
    ".sqlite": "from_sqlite",
}


def read_case(source: Source | Mapping[str, Any]) -> Net:
    """Load a MATPOWER case, a PYPOWER dict, a PSS/E RAW file or a pandapower file.

    Unlike pandapower's converters, this keeps angle limits, emergency ratings, ramp rates, the offsets of
    piecewise costs, and dclines. The statements of a ``.m`` file are interpreted, never executed, and one
    that is not understood is an `InputError` that names its line.

    Parameters
    ----------
    source : path or dict
        ``.m`` or ``.mat``; ``.raw``, with the extra ``psse``; ``.json``, ``.xlsx``, ``.sqlite`` or ``.p`` as
        pandapower writes them; or a PYPOWER case. A pickle can run code, so load only those that you trust.

    Returns
    -------
    pandapowerNet
        As in `from_mpc`, the bus indices of a MATPOWER file are its bus numbers less one. Those of a RAW file
        are its bus numbers.
    """
    if isinstance(source, pp.pandapowerNet):
        return source
    if isinstance(source, Mapping):
        return matpower.case_to_net(source, "case", 0)
    if matpower.is_matlab_file(source):
        return matpower.case_to_net(matpower.read_fields(source), Path(source).name, 1)
    data, path = read_bytes(source), Path(source).expanduser()
    suffix = path.suffix.lower()
    if suffix == ".raw":
        return read_raw(decode(data, path.name, quiet=True), path.name)
    if suffix != ".json" and suffix not in _PANDAPOWER:
        raise InputError(
            f"{path.name} is no kind of case file. Known are .m, .mat, .raw, .json, {', '.join(_PANDAPOWER)}."
        )
    try:
        net = (
            pp.from_json_string(decode(data, path.name), convert=True)
            if suffix == ".json"
            else getattr(pp, _PANDAPOWER[suffix])(str(path))
        )
    except Exception as error:
        raise InputError(
            f"{path.name} cannot be read as a pandapower net: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(net, pp.pandapowerNet) or not len(net.bus):
        raise InputError(f"{path.name} holds no pandapower net.")
    return net
