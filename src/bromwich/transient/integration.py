"""Carrying out a plan: each integral goes to the shared route, and what is left to the direct."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.rules import Rule
from bromwich.parallel import progress_bar, thread_map
from bromwich.transient.direct import DirectJob, sweep_nodes
from bromwich.transient.forcing import Load
from bromwich.transient.planning import Task
from bromwich.transient.projection import Allowance
from bromwich.transient.shared import SharedRoute
from bromwich.transient.sums import Part, Sums

_THREADED_SIZE = 3000  # below this, threads would only contend for the GIL


@dataclass(frozen=True)
class Integrator:
    """Takes the integrals of a plan. Without `use_shared`, every node is factorized."""

    route: SharedRoute
    use_shared: bool
    executor: Executor | None
    progress: bool | None

    def run(self, tasks: list[Task], allowance: Allowance, sums: Sums) -> None:
        """Adds every task's integrals to the sums, which share the allowance."""
        shares = np.zeros(len(sums.gross))
        for load in (load for task in tasks for load in task.loads):
            shares[load.columns] += 1
        share = Allowance(
            allowance.relative / max(shares.max(), 1), allowance.absolute / np.maximum(shares, 1)
        )
        with progress_bar(self.progress, sum(len(t.rule.signs) for t in tasks), "node") as advance:
            for task in tasks:
                self._run_task(task, share, sums, advance)

    def run_one(self, rule: Rule, relative: float, load: Load, sums: Sums) -> None:
        """Adds one integral, to a relative error."""
        self.run([Task(rule, [load])], Allowance(relative, np.zeros(len(sums.gross))), sums)

    def _run_task(
        self, task: Task, allowance: Allowance, sums: Sums, advance: Callable[[int], object]
    ) -> None:
        route, rule = self.route, task.rule
        columns = [load.columns for load in task.loads]
        loads = [load.only(chosen) for load, chosen in zip(task.loads, columns, strict=True)]
        parts = [Part(sums.view, rule, len(chosen)) for chosen in columns]

        def share(k: int) -> Array:
            own = Allowance(allowance.relative, allowance.absolute[columns[k]])
            with np.errstate(all="ignore"):
                return route.solve(loads[k], parts[k], own)

        left = [np.arange(len(rule.signs))] * len(loads)
        if self.use_shared:
            threads = route.workers if sums.view.n > _THREADED_SIZE else 1
            left = thread_map(share, range(len(loads)), threads)
        # Loads that left the same nodes share their factorizations.
        groups: dict[bytes, list[int]] = {}
        for k, indices in enumerate(left):
            if len(indices):
                groups.setdefault(indices.tobytes(), []).append(k)
        reported = 0
        for members in groups.values():
            sized = [(loads[k], parts[k].times) for k in members]
            job = DirectJob(sums.view, rule, sized, route.goal, route.extended)
            indices = left[members[0]]
            report = (lambda done: None) if reported else advance
            swept = sweep_nodes(job, indices, route.shifts, route.workers, self.executor, report)
            reported = reported or len(indices)
            for k, part in zip(members, swept, strict=True):
                parts[k].merge(part)
        advance(len(rule.signs) - reported)
        for chosen, part in zip(columns, parts, strict=True):
            sums.add(chosen, part)
