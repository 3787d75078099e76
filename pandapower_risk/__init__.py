"""Risk-aware dispatch for pandapower. Importing this adds its studies to `pandapower` and to every net."""

from . import builtin as _builtin
from . import cases, plotting
from . import registry as _registry
from .backtesting import backtest
from .batch import run_batch
from .cases.pglib_uc import read_pglib_uc
from .cases.rts_gmlc import read_rts_gmlc_days
from .errors import InfeasibleError, InputError, NotConvergedError, RiskError, RiskWarning
from .hookspecs import Contingency, LinearConstraint, hookimpl
from .io.cases import read_case
from .io.export import write_tables
from .io.history import errors_from_history
from .io.outages import read_outages
from .io.profile_files import read_profiles
from .io.rts_gmlc import read_rts_gmlc
from .io.samples import read_samples
from .lp.interface import LpBackend, LpResult, MipBackend, MipRequest, MipResult
from .model.further import FurtherPart, PartResults
from .probability import outage_probability
from .registry import register_plugin, unregister_plugin
from .replay.ac_check import check_ac
from .replay.policy import PolicyEvaluation, evaluate_policy
from .replay.set_points import apply_dispatch
from .replay.steps import schedule_table, step_net
from .report.page.write import write_report
from .report.summary import summary
from .reserve.tables import create_reserve, create_reserve_offer
from .results.backtest import Backtest
from .results.saved import keep_times_in_json as _keep_times_in_json
from .results.time_series import allow_logging as _allow_logging
from .solve.primal_dual.method import Schedule
from .studies.plan import runriskassess, runriskredispatch
from .studies.rsced import risk_frontier, runrsced
from .studies.schedule import runriskschedule
from .studies.wind import primal_dual_schedule, runrisklmp, runriskprocure
from .synthetic import synthetic_wind

__all__ = [
    "Backtest",
    "Contingency",
    "FurtherPart",
    "InfeasibleError",
    "InputError",
    "LinearConstraint",
    "LpBackend",
    "LpResult",
    "MipBackend",
    "MipRequest",
    "MipResult",
    "NotConvergedError",
    "PartResults",
    "PolicyEvaluation",
    "RiskError",
    "RiskWarning",
    "Schedule",
    "apply_dispatch",
    "backtest",
    "cases",
    "check_ac",
    "create_reserve",
    "create_reserve_offer",
    "errors_from_history",
    "evaluate_policy",
    "hookimpl",
    "outage_probability",
    "plotting",
    "primal_dual_schedule",
    "read_case",
    "read_outages",
    "read_pglib_uc",
    "read_profiles",
    "read_rts_gmlc",
    "read_rts_gmlc_days",
    "read_samples",
    "register_plugin",
    "risk_frontier",
    "run_batch",
    "runriskassess",
    "runrisklmp",
    "runriskprocure",
    "runriskredispatch",
    "runriskschedule",
    "runrsced",
    "schedule_table",
    "step_net",
    "summary",
    "synthetic_wind",
    "unregister_plugin",
    "write_report",
    "write_tables",
]
__version__ = "0.1.0"

_allow_logging()
_keep_times_in_json()
register_plugin(_builtin, "builtin")
_registry.load_installed_plugins()
