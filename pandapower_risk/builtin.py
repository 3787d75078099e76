"""What ships with the package, registered as any plugin would be."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .backtesting import backtest
from .hookspecs import ContingencySource, hookimpl
from .lp.glop import GlopBackend
from .lp.highs import HighsBackend
from .lp.interface import BackendFactory, MipBackendFactory
from .model.further import FurtherPart
from .reserve.part import Reserve
from .studies.outage_sources import SOURCES
from .studies.plan import runriskassess, runriskredispatch
from .studies.rsced import runrsced
from .studies.schedule import runriskschedule
from .studies.wind import runrisklmp, runriskprocure


@hookimpl
def risk_studies() -> Mapping[str, Callable[..., Any]]:
    return {
        study.__name__: study
        for study in (
            runrsced,
            runriskprocure,
            runrisklmp,
            runriskschedule,
            backtest,
            runriskassess,
            runriskredispatch,
        )
    }


@hookimpl
def risk_lp_backends() -> Mapping[str, BackendFactory]:
    return {"glop": GlopBackend}


@hookimpl
def risk_mip_backends() -> Mapping[str, MipBackendFactory]:
    return {"highs": HighsBackend}


@hookimpl
def risk_contingency_sources() -> Mapping[str, ContingencySource]:
    return SOURCES


@hookimpl
def risk_parts() -> Iterable[type[FurtherPart]]:
    return [Reserve]
