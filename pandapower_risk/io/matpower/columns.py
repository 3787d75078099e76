"""MATPOWER's names for the columns of its matrices, counted from 0, and for the codes in them."""

from __future__ import annotations

from enum import IntEnum

Bus = IntEnum(
    "Bus",
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    start=0,
)
Gen = IntEnum(
    "Gen",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    start=0,
)
Branch = IntEnum(
    "Branch",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    start=0,
)
Dcline = IntEnum(
    "Dcline",
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 "
    "MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
    start=0,
)
Cost = IntEnum("Cost", "MODEL STARTUP SHUTDOWN NCOST COST", start=0)
Change = IntEnum("Change", "CT_LABEL CT_PROB CT_TABLE CT_ROW CT_COL CT_CHGTYPE CT_NEWVAL", start=0)

BusType = IntEnum("BusType", "PQ PV REF NONE")
CostModel = IntEnum("CostModel", "PW_LINEAR POLYNOMIAL")
ChangedTable = IntEnum(
    "ChangedTable",
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD "
    "CT_TGENCOST CT_TAREAGENCOST",
)
ChangeType = IntEnum("ChangeType", "CT_REP CT_REL CT_ADD")
ChangedLoad = IntEnum(
    "ChangedLoad", "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P"
)

Named = list[tuple[str, int]]


def _columns(names: type[IntEnum]) -> Named:
    return [(column.name, column + 1) for column in names]


def _codes(names: type[IntEnum]) -> Named:
    return [(code.name, int(code)) for code in names]


_GEN, _BRANCH, _CHANGE, _TABLES = _columns(Gen), _columns(Branch), _columns(Change), _codes(ChangedTable)

# What MATPOWER's idx_ functions return, in their order: names that it gained later come last.
INDEX_FUNCTIONS: dict[str, Named] = {
    "idx_bus": _codes(BusType) + _columns(Bus),
    "idx_gen": _GEN[: Gen.PC1] + _GEN[Gen.MU_PMAX :] + _GEN[Gen.PC1 : Gen.MU_PMAX],
    "idx_brch": [
        *_BRANCH[: Branch.ANGMIN],
        *_BRANCH[Branch.PF : Branch.MU_ANGMIN],
        *_BRANCH[Branch.ANGMIN : Branch.PF],
        *_BRANCH[Branch.MU_ANGMIN :],
    ],
    "idx_cost": _codes(CostModel) + _columns(Cost),
    "idx_ct": [
        *_CHANGE[: Change.CT_ROW],
        *_TABLES[:6],
        *_CHANGE[Change.CT_ROW : Change.CT_NEWVAL],
        *_codes(ChangeType),
        _CHANGE[Change.CT_NEWVAL],
        *_TABLES[6:8],
        *_codes(ChangedLoad),
        *_TABLES[8:],
        ("CT_MODCOST_F", -1),
        ("CT_MODCOST_X", -2),
    ],
}
DCLINE_COLUMNS = _columns(Dcline)
