"""Whatever a net says is applied, refused or warned of."""

import numpy as np
import pandapower as pp
import pytest
from grids import every_element

import pandapower_risk as ppr


@pytest.mark.parametrize(
    ("et", "values", "message"),
    [
        ("line", {"min_angle_degree": 3.0, "max_angle_degree": 2.0}, "min_angle_degree: is above"),
        ("trafo", {"max_angle_degree": "wide"}, "max_angle_degree: must be a number"),
        ("impedance", {"min_angle_degree": np.inf}, "min_angle_degree: must be a number"),
        ("trafo3w", {"max_angle_degree": 30.0}, "max_angle_degree: a trafo3w cannot"),
        ("trafo", {"df": 0.0, "in_service": False}, "df: must be above zero"),
        ("trafo", {"df": 0.0}, "df: must be above zero"),
        ("dcline", {"loss_percent": -100.0}, "loss_percent: must be above"),
    ],
)
def test_a_bad_value_is_named(et, values, message):
    net = every_element()
    net[et] = net[et].assign(**values)
    with pytest.raises(ppr.InputError, match=rf"net\.{et}, row.*column {message}"):
        pp.runrsced(net, contingencies={})
