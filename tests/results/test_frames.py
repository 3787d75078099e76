"""The quick way to a result table gives what pandas' own constructor does."""

import numpy as np
import pandas as pd
import pytest

from pandapower_risk.results import columns as frames


@pytest.mark.parametrize("by_blocks", {frames._TAKES_BLOCKS, False})
@pytest.mark.parametrize("rows", [0, 1, 3])
def test_a_frame_is_the_constructors_and_shares_nothing(monkeypatch, rows, by_blocks):
    monkeypatch.setattr(frames, "_TAKES_BLOCKS", by_blocks)
    columns = {
        "p_mw": np.array([1.5, np.nan, -2.0]),
        "members": pd.Series([("line", 1), ("line", 2), ("gen", 0)]).to_numpy(),
        "element": np.arange(3),
        "status": np.array(["shed", "secure", "overload"]),
        "mu": np.zeros(3),
        "et": np.array(["line", None, "gen"], dtype=object),
        "optimal": np.array([True, False, True]),
    }
    columns, index = {name: values[:rows] for name, values in columns.items()}, pd.Index([7, 2, 5])[:rows]
    table, expected = frames.frame(columns, index), pd.DataFrame(columns, index)
    columns["p_mw"][:] = 9.0
    pd.testing.assert_frame_equal(table, expected)
    for each in (table, expected):
        each["more"] = 1.0
        each.loc[4] = [0.5, "bus 1", 3, "secure", 0.0, "bus", False, 2.0]
        del each["mu"]
    pd.testing.assert_frame_equal(table, expected)
