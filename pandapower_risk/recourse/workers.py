"""Recourse in parallel. Each outage stays with one process, which keeps its regions and LPs."""

from __future__ import annotations

import contextlib
import signal
from collections import Counter
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

from ..errors import NotConvergedError
from ..lp.model import Solver
from ..processes import worker_context
from .cuts import Response
from .engine import Recourse, Request
from .problem import Problem
from .states import ContingencyStates


def _serve(
    pipe: Connection,
    inherited: list[Connection],
    kind: type[ContingencyStates],
    problem: Problem,
    solver: Solver,
    use_regions: bool,
) -> None:
    # Ctrl-C is the parent's to handle; and only with its ends closed here does its death end this loop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for end in inherited:
        end.close()
    recourse = Recourse(kind(problem), solver, use_regions)
    with threadpool_limits(1), contextlib.suppress(EOFError, OSError):
        while True:
            outages, request = pipe.recv()
            try:
                answer: Any = recourse.respond_to(outages, request), recourse.counts
            except Exception as error:
                answer = error
            pipe.send(answer)


class Workers:
    """The calling process is the first worker. The others start when there is first work for them."""

    def __init__(self, states: ContingencyStates, solver: Solver, use_regions: bool, n_jobs: int) -> None:
        self._arguments = type(states), states.problem, solver, use_regions
        self.own, self._jobs = Recourse(states, solver, use_regions), n_jobs
        self._owner: dict[int, int] = {}
        self._pipes: list[Any] = []
        self._processes: list[Any] = []
        self._counts: dict[int, Counter[str]] = {}

    @property
    def counts(self) -> Counter[str]:
        return sum(self._counts.values(), self.own.counts.copy())

    def _start(self) -> None:
        context = worker_context()
        forks = context.get_start_method() == "fork"
        for _ in range(self._jobs - 1):
            ours, theirs = context.Pipe()
            self._pipes.append(ours)
            process = context.Process(
                target=_serve, args=(theirs, self._pipes if forks else [], *self._arguments), daemon=True
            )
            process.start()
            self._processes.append(process)
            theirs.close()

    def respond_to(self, outages: list[int], request: Request) -> dict[int, Response]:
        try:
            return self._share_out(outages, request)
        except BaseException:
            # Answers may still be on their way, and would be taken for those to the next request.
            self.close()
            raise

    def _share_out(self, outages: list[int], request: Request) -> dict[int, Response]:
        shares: list[list[int]] = [[] for _ in range(self._jobs)]
        for outage in outages:
            shares[self._owner.setdefault(outage, len(self._owner) % self._jobs)].append(outage)
        if any(shares[1:]) and not self._processes:
            self._start()
        busy = [(job, self._pipes[job - 1]) for job in range(1, self._jobs) if shares[job]]
        try:
            for job, pipe in busy:
                pipe.send((shares[job], request))
            responses = dict(zip(shares[0], self.own.respond_to(shares[0], request)))
            answers = [(job, pipe.recv()) for job, pipe in busy]
        except (EOFError, ConnectionError) as error:
            raise NotConvergedError(
                "A worker process died, most likely for lack of memory. The net is unchanged; try a lower n_jobs."
            ) from error
        for job, answer in answers:
            if isinstance(answer, Exception):
                raise answer
            responses.update(zip(shares[job], answer[0]))
            self._counts[job] = answer[1]
        return {outage: responses[outage] for outage in outages if outage in responses}

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.join()
        for pipe in self._pipes:
            pipe.close()
        self._processes, self._pipes = [], []
