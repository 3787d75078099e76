"""Risk-aware dispatch for pandapower. Importing this package adds its studies to `pandapower` and to every net."""

from . import builtin as _builtin
from . import registry as _registry
from .errors import InfeasibleError, InputError, NotConvergedError, RiskError, RiskWarning
from .hookspecs import Contingency, LinearConstraint, hookimpl
from .studies.rsced import risk_frontier, runrsced

_registry.register_plugin(_builtin, "builtin")
_registry.load_installed_plugins()
from .synthetic import synthetic_wind
from . import cases
