"""The arguments that several studies share, in typed groups that check themselves."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from .. import registry
from ..checks.faults import Faults

Options = TypeVar("Options", bound="_Options")


@dataclass(frozen=True)
class _Options:
    @classmethod
    def of_call(cls: type[Options], study: Callable[..., Any], given: Mapping[str, Any]) -> Options:
        """For functions that pass their keywords on to a study: what it would see, with its defaults."""
        defaults = inspect.signature(study).parameters
        names = (field.name for field in fields(cls) if field.name in defaults)
        return cls(**{name: given.get(name, defaults[name].default) for name in names})


def _numbers(options: _Options, *names: str) -> dict[str, float]:
    """NaN stands for None."""
    values = {name: getattr(options, name) for name in names}
    return {name: math.nan if value is None else float(value) for name, value in values.items()}


@dataclass(frozen=True)
class SolveOptions(_Options):
    solver: str
    tol: float
    time_limit: float | None
    max_iterations: int
    on_limit: str
    progress: bool | None

    @property
    def recorded(self) -> dict[str, Any]:
        """What `res_risk` keeps of them."""
        limits = {"max_iterations": int(self.max_iterations), "on_limit": self.on_limit}
        return {"solver": self.solver, **_numbers(self, "tol", "time_limit"), **limits}

    def check(self, faults: Faults) -> None:
        faults.choice("solver", self.solver, registry.catalogue("risk_lp_backends"))
        faults.number("tol", self.tol, 0.0, 1.0, "()")
        faults.whole("max_iterations", self.max_iterations)
        faults.choice("on_limit", self.on_limit, ("raise", "keep"))
        if self.time_limit is not None:
            faults.number("time_limit", self.time_limit, ends="[]")
        if self.progress is not None:
            faults.flag("progress", self.progress)


@dataclass(frozen=True)
class OutageOptions(_Options):
    mode: str
    contingencies: Any
    probability: float | None
    voll: float
    ramp_percent_per_min: float
    ramp_minutes: float
    da_factor: float
    se_factor: float
    overload_penalty: float | None
    islanding: str
    pickup: str
    one_circuit: bool
    n_jobs: int

    @property
    def processes(self) -> int:
        return (os.cpu_count() or 1) if self.n_jobs == -1 else self.n_jobs

    @property
    def recorded(self) -> dict[str, Any]:
        """What `res_risk` keeps of them."""
        return {
            "mode": self.mode,
            "da_factor": float(self.da_factor),
            "se_factor": float(self.se_factor),
            "pickup": self.pickup,
            "islanding": self.islanding,
            "one_circuit": bool(self.one_circuit),
            **_numbers(
                self, "probability", "voll", "ramp_percent_per_min", "ramp_minutes", "overload_penalty"
            ),
        }

    def check(self, faults: Faults) -> None:
        faults.choice("mode", self.mode, ("risk", "corrective", "preventive"))
        faults.choice("islanding", self.islanding, ("skip", "balance"))
        faults.choice("pickup", self.pickup, ("capacity", "slack_weight"))
        faults.flag("one_circuit", self.one_circuit)
        faults.number("voll", self.voll)
        faults.number("ramp_percent_per_min", self.ramp_percent_per_min, ends="[]")
        faults.number("ramp_minutes", self.ramp_minutes, ends="[]")
        faults.number("da_factor", self.da_factor, ends="(]")
        faults.number("se_factor", self.se_factor, ends="(]")
        if self.probability is not None:
            faults.number("probability", self.probability, 0.0, 1.0, "[]")
        if self.overload_penalty is not None:
            faults.number("overload_penalty", self.overload_penalty)
        faults.whole("n_jobs", self.processes)


@dataclass(frozen=True)
class WindOptions(_Options):
    samples: Any
    errors: bool
    weights: Any
    beta: float
    gamma: float
    policy: str
    error_minutes: float | None = None
    """None in a study that has no recourse."""

    @property
    def recorded(self) -> dict[str, Any]:
        """What `res_risk` keeps of them."""
        names = ("error_minutes",) if self.policy == "recourse" else ("beta", "gamma")
        return {"policy": self.policy, **_numbers(self, *names), "errors": bool(self.errors)}

    def check(self, faults: Faults) -> None:
        faults.level("beta", self.beta)
        faults.level("gamma", self.gamma)
        faults.flag("errors", self.errors)
        if self.error_minutes is not None:
            faults.choice("policy", self.policy, ("nodal", "participation", "recourse"))
            faults.number("error_minutes", self.error_minutes, ends="[]")
        elif self.policy == "recourse":
            faults.add(
                "policy='recourse' needs a number for error_minutes, which runrsced takes. With contingencies={} "
                "that models the samples alone."
            )
        else:
            faults.choice("policy", self.policy, ("nodal", "participation"))

    def check_method(self, method: str, faults: Faults) -> None:
        if self.samples is not None and method == "cre_classic":
            faults.add("method='cre_classic' cannot take samples. Use method='cre'.")
        elif self.samples is not None and method == "extensive" and self.policy == "recourse":
            faults.add("method='extensive' cannot take policy='recourse'. Use method='cre' or 'benders'.")
        elif self.samples is None and self.weights is not None:
            faults.add("weights are for samples, and there are none.")


@dataclass(frozen=True)
class StochasticOptions(_Options):
    seed: int
    iterations: int
    step_size: float | None

    @property
    def recorded(self) -> dict[str, Any]:
        """What `res_risk` keeps of them. It counts the iterations anyway."""
        return {"seed": int(self.seed), **_numbers(self, "step_size")}

    def check(self, faults: Faults) -> None:
        faults.whole("seed", self.seed, 0)
        faults.whole("iterations", self.iterations)
        if self.step_size is not None:
            faults.number("step_size", self.step_size, ends="()")
