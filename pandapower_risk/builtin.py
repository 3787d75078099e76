"""What ships with the package, registered as any plugin would be."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from .hookspecs import ContingencySource, hookimpl
from .lp.glop import GlopBackend
from .lp.interface import BackendFactory
from .studies.outage_sources import SOURCES
from .studies.rsced import runrsced
from .studies.wind import runrisklmp, runriskprocure


@hookimpl
def risk_studies() -> Mapping[str, Callable[..., Any]]:
    return {study.__name__: study for study in (runrsced, runriskprocure, runrisklmp)}


@hookimpl
def risk_lp_backends() -> Mapping[str, BackendFactory]:
    return {"glop": GlopBackend}


@hookimpl
def risk_contingency_sources() -> Mapping[str, ContingencySource]:
    return SOURCES
