"""A case's branches, as lines, transformers and impedances with the same admittances and limits."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from ...arrays import Bools, Floats, Ints
from ...grid.ppc import Net
from .case import Case
from .columns import Branch
from .places import Place, mark_rows, set_column, set_optional

# What `from_mpc` gives an unrated branch, as MVA or as kA.
_STAND_IN_RATING = 99999.0
# MATPOWER takes a rating from here up as none.
_UNLIMITED_MVA = 1e10
_FULL_TURN = 360.0
_EMERGENCY_COLUMNS = {
    "max_loading_percent_nminus1": Branch.RATE_B,
    "max_loading_percent_drastic": Branch.RATE_C,
}


def add_branches(net: Net, case: Case, trafos: Bools | bool) -> None:
    branch = _normalised(case)
    start_kv, end_kv = case.kv(branch[:, Branch.F_BUS]), case.kv(branch[:, Branch.T_BUS])
    is_trafo = trafos | (branch[:, Branch.TAP] != 1) | (branch[:, Branch.SHIFT] != 0)
    is_line = ~is_trafo & (start_kv == end_kv)
    is_impedance = ~is_trafo & ~is_line
    rising = is_trafo & (start_kv < end_kv)
    branch[rising] = _turned(branch[rising])

    rated = branch[:, Branch.RATE_A] > 0
    stand_in = _STAND_IN_RATING * np.where(is_line, np.sqrt(3) * end_kv, 1.0)
    rating = np.where(rated, branch[:, Branch.RATE_A], stand_in)
    kinds = (
        ("line", is_line, _add_lines),
        ("trafo", is_trafo, _add_trafos),
        ("impedance", is_impedance, _add_impedances),
    )
    created = {
        et: (rows, add(net, case, branch[rows], rating[rows])) for et, rows, add in kinds if rows.any()
    }
    places = mark_rows(net, len(branch), created)
    set_column(net, places, "max_loading_percent", np.where(rated, 100.0, np.nan))
    _set_emergency_limits(net, places, branch, rating)
    set_optional(net, places, "min_angle_degree", branch[:, Branch.ANGMIN])
    set_optional(net, places, "max_angle_degree", branch[:, Branch.ANGMAX])
    set_optional(net, places, "name", case.labels["branch_name"])


def _normalised(case: Case) -> Floats:
    """With a tap of 1 for none, a rating of 0 for none, and an angle limit of NaN for none."""
    branch = case.branch.copy()
    branch[:, Branch.BR_STATUS] = case.in_service(branch, Branch.BR_STATUS)
    branch[branch[:, Branch.TAP] == 0, Branch.TAP] = 1.0
    ratings = branch[:, Branch.RATE_A : Branch.RATE_C + 1]
    ratings[~(ratings < _UNLIMITED_MVA)] = 0.0
    least, most = branch[:, Branch.ANGMIN], branch[:, Branch.ANGMAX]
    # Two zeros are no limit, but a single one is a limit of 0 degrees.
    free = (least == 0) & (most == 0)
    least[free | (least <= -_FULL_TURN)] = np.nan
    most[free | (most >= _FULL_TURN)] = np.nan
    return branch


def _turned(rows: Floats) -> Floats:
    """The same transformers seen from their other end, since pandapower's start at the high voltage."""
    tap = rows[:, Branch.TAP].copy()
    rows[:, [Branch.F_BUS, Branch.T_BUS]] = rows[:, [Branch.T_BUS, Branch.F_BUS]]
    for column, power in ((Branch.BR_R, 2), (Branch.BR_X, 2), (Branch.BR_B, -2), (Branch.TAP, -2)):
        rows[:, column] *= tap**power
    rows[:, [Branch.SHIFT, Branch.ANGMIN, Branch.ANGMAX]] = (
        0.0 - rows[:, [Branch.SHIFT, Branch.ANGMAX, Branch.ANGMIN]]
    )
    return rows


def _ends(case: Case, rows: Floats) -> tuple[Ints, Ints]:
    return case.bus_indices(rows[:, Branch.F_BUS]), case.bus_indices(rows[:, Branch.T_BUS])


def _add_lines(net: Net, case: Case, rows: Floats, rating: Floats) -> Ints:
    kv = case.kv(rows[:, Branch.T_BUS])
    base_ohm = kv**2 / case.base_mva
    return pp.create_lines_from_parameters(
        net,
        *_ends(case, rows),
        length_km=1,
        r_ohm_per_km=rows[:, Branch.BR_R] * base_ohm,
        x_ohm_per_km=rows[:, Branch.BR_X] * base_ohm,
        c_nf_per_km=rows[:, Branch.BR_B] / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=rating / kv / np.sqrt(3),
        type="ol",
        in_service=rows[:, Branch.BR_STATUS] > 0,
    )


def _add_trafos(net: Net, case: Case, rows: Floats, rating: Floats) -> Ints:
    resistance, reactance, off_nominal = rows[:, Branch.BR_R], rows[:, Branch.BR_X], rows[:, Branch.TAP] - 1
    percent = 100 * rating / case.base_mva
    indices = pp.create_transformers_from_parameters(
        net,
        *_ends(case, rows),
        sn_mva=rating,
        vn_hv_kv=case.kv(rows[:, Branch.F_BUS]),
        vn_lv_kv=case.kv(rows[:, Branch.T_BUS]),
        vkr_percent=resistance * percent,
        vk_percent=np.where(reactance < 0, -1, 1) * np.hypot(resistance, reactance) * percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=rows[:, Branch.SHIFT],
        tap_side="hv",
        tap_neutral=0,
        tap_pos=np.sign(off_nominal),
        tap_step_percent=100 * np.abs(off_nominal),
        tap_changer_type=np.array(["Ratio" if step else None for step in off_nominal], dtype=object),
        in_service=rows[:, Branch.BR_STATUS] > 0,
    )
    charged = rows[:, Branch.BR_B] != 0
    if charged.any():
        _add_charging(net, case, rows[charged], np.asarray(indices)[charged])
    return indices


def _add_charging(net: Net, case: Case, rows: Floats, trafos: Ints) -> None:
    """As a shunt at each end: a trafo's magnetising branch is never capacitive, and would change its reactance."""
    at_each_end = rows[:, Branch.BR_B] / 2 * case.base_mva
    pp.create_shunts(
        net,
        np.column_stack(_ends(case, rows)).ravel(),
        q_mvar=-np.column_stack([at_each_end / rows[:, Branch.TAP] ** 2, at_each_end]).ravel(),
        vn_kv=case.kv(rows[:, [Branch.F_BUS, Branch.T_BUS]].ravel()),
        name=[f"charging of trafo {index}, {side}" for index in trafos for side in ("hv", "lv")],
        in_service=np.repeat(rows[:, Branch.BR_STATUS] > 0, 2),
    )


def _add_impedances(net: Net, case: Case, rows: Floats, rating: Floats) -> Ints:
    own_base = rating / case.base_mva
    resistance, reactance = rows[:, Branch.BR_R] * own_base, rows[:, Branch.BR_X] * own_base
    at_each_end, none = rows[:, Branch.BR_B] / 2 / own_base, np.zeros(len(rows))
    return pp.create_impedances(
        net,
        *_ends(case, rows),
        rft_pu=resistance,
        xft_pu=reactance,
        rtf_pu=resistance,
        xtf_pu=reactance,
        gf_pu=none,
        bf_pu=at_each_end,
        gt_pu=none,
        bt_pu=at_each_end,
        sn_mva=rating,
        in_service=rows[:, Branch.BR_STATUS] > 0,
    )


def _set_emergency_limits(net: Net, places: list[Place], branch: Floats, rating: Floats) -> None:
    """A rating of 0 becomes 0 %, which the studies take as no limit and which JSON, unlike infinity, keeps."""
    if not branch[:, list(_EMERGENCY_COLUMNS.values())].any():
        return
    normal = branch[:, Branch.RATE_A]
    for column, rate in _EMERGENCY_COLUMNS.items():
        given = branch[:, rate]
        # Most files just repeat the normal rating, which says nothing about emergencies.
        says_something = (given != normal) | (((given > normal) & (normal > 0)).any() & (normal > 0))
        set_optional(net, places, column, np.where(says_something, 100 * given / rating, np.nan))
