"""One run of a budget task, by TRSQP or by a peer. A peer's rates fall linearly to zero."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cooper
import torch

import torch_trsqp

from .budget_tasks import TASKS, Data, Outcome, Task

Step = Callable[[Data, float], int]  # from a batch and the share of the run left, to closure calls


class Ours(NamedTuple):
    """`units` multiply the loss and the constraints."""

    declared: bool = True
    scheduled: bool = True
    units: tuple[float, float] = (1.0, 1.0)

    def stepper(self, task: Task) -> Step:
        optimizer = torch_trsqp.TRSQP(task.model.parameters())
        (group,), calls = optimizer.param_groups, 0
        if self.scheduled:
            group["initial_lr"] = group["lr"]  # as a scheduler notes it

        def closure(batch: Data) -> tuple[object, ...]:
            nonlocal calls
            calls += 1
            loss, rows, strict = task.terms(*batch)
            if self.units != (1, 1):
                loss, rows = self.units[0] * loss, self.units[1] * rows
                strict = None if strict is None else self.units[1] * strict
            if self.declared and task.per_sample:
                rows = torch_trsqp.PerSample(rows, index=batch[-1])
            elif self.declared:
                rows = torch_trsqp.Expectation(rows, strict=strict)
            return (loss, rows) if task.equality else (loss, None, rows)

        def step(batch: Data, left: float) -> int:
            before = calls
            if self.scheduled:
                group["lr"] = group["initial_lr"] * left
            optimizer.step(lambda: closure(batch))
            return calls - before

        return step


def _multipliers(task: Task) -> torch.Tensor:
    with torch.no_grad():
        rows = task.terms(*(tensor[:2] for tensor in task.train)).rows
    return torch.zeros(len(task.train[0]), *rows.shape[1:]) if task.per_sample else 0 * rows


class Lagrangian(NamedTuple):
    """Adam and dual ascent, with an optional quadratic penalty."""

    rate: float
    dual_rate: float
    penalty: float = 0.0

    def stepper(self, task: Task) -> Step:
        adam, multipliers = torch.optim.Adam(task.model.parameters()), _multipliers(task)
        floor = -math.inf if task.equality else 0.0

        def step(batch: Data, left: float) -> int:
            loss, rows, strict = task.terms(*batch)
            at = batch[-1] if task.per_sample else ...
            ascent = self.dual_rate * left * (rows.detach() if strict is None else strict)
            multipliers[at] = own = (multipliers[at] + ascent).clamp(min=floor)
            terms = own * rows
            if self.penalty:
                terms = terms + self.penalty / 2 * rows.clamp(min=floor).square()
            (loss + terms.sum() / (len(rows) if task.per_sample else 1)).backward()
            adam.param_groups[0]["lr"] = self.rate * left
            adam.step()
            adam.zero_grad()
            return 1

        return step


class NuPI(NamedTuple):
    """Cooper with Adam and νPI (Sohrabi et al., 2024). Its integral gain is `dual_rate`."""

    rate: float
    dual_rate: float
    penalty: float
    proportional: float  # over the integral gain

    def stepper(self, task: Task) -> Step:
        zeros, kinds = _multipliers(task), cooper.multipliers
        kind = kinds.IndexedMultiplier if task.per_sample else kinds.DenseMultiplier
        augmented = {}
        if self.penalty:
            size = torch.tensor(float(self.penalty))
            coefficient = cooper.penalty_coefficients.DensePenaltyCoefficient(size)
            formulation = cooper.formulations.AugmentedLagrangian
            augmented = {"formulation_type": formulation, "penalty_coefficient": coefficient}
        sign = cooper.ConstraintType["EQUALITY" if task.equality else "INEQUALITY"]
        budget = cooper.Constraint(sign, multiplier=kind(zeros.numel()), **augmented)
        places = torch.arange(zeros.numel()).view_as(zeros)

        def compute_cmp_state(_: object, batch: Data) -> cooper.CMPState:
            loss, rows, strict = task.terms(*batch)
            features = places[batch[-1]].flatten() if task.per_sample else None
            state = cooper.ConstraintState(rows.flatten(), features, strict)
            # Cooper sums the samples' rows, and Adam does not mind the loss's scale.
            return cooper.CMPState(loss * len(rows) if task.per_sample else loss, {budget: state})

        base = cooper.ConstrainedMinimizationProblem
        problem = type("Problem", (base,), {"compute_cmp_state": compute_cmp_state})()
        problem.budget = budget
        adam = torch.optim.Adam(task.model.parameters())
        dual = cooper.optim.nuPI(problem.dual_parameters(), 1, Kp=self.proportional, maximize=True)
        optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, adam, dual)

        def step(batch: Data, left: float) -> int:
            adam.param_groups[0]["lr"] = self.rate * left
            dual.param_groups[0]["lr"] = self.dual_rate * left
            optimizer.roll({"batch": batch})
            return 1

        return step


Method = Ours | Lagrangian | NuPI


class Result(NamedTuple):
    train: Outcome
    test: Outcome
    seconds: float
    calls: float  # of the closure, in a step


def run(name: str, method: Method, seed: int, folder: Path | None, share: float = 1.0) -> Result:
    """With this `share` of the task's steps."""
    task = TASKS[name](folder, seed)
    step, steps = method.stepper(task), max(1, round(share * task.steps))
    batches, began = task.batches(), time.process_time()
    calls = sum(step(next(batches), 1 - number / steps) for number in range(steps))
    seconds = time.process_time() - began
    return Result(task.outcome(task.train), task.outcome(task.test), seconds, calls / steps)
