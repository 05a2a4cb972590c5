"""The `torch.optim` contract, and one iteration of the method."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import checkpoint
from .autodiff.differences import Differences
from .batches.batch import Sampler, restore_state, saved_state
from .batches.ranks import Ranks
from .closure import layout
from .closure.parameters import Parameters, check_parameters
from .options import DEFAULT_LR, Options, integer, longest_step
from .problem.problem import Closure, Problem
from .report import Status, StepReport
from .rules import RULES
from .rules.continuity import begin_step
from .state import Context, State
from .subsampled import switch

_GROUP_KEYS = {"params", "param_names", "lr", "name"}
_SCHEDULER_KEYS = {"initial_lr", "max_lr", "min_lr", "swa_lr"}
_VERIFY_EVERY = 32  # steps


def iterate(context: Context) -> tuple[Tensor, StepReport]:
    """One iteration, in the four steps of the paper's section 3.2."""
    rules = RULES[context.options.rules](context)

    # Step 1: estimate the gradient, the multipliers and the curvature.
    model = rules.estimate()
    assessment = rules.assess(model)

    # Step 2: compute a trial step.
    may_move = assessment.status is Status.RUNNING and context.longest_step > 0
    proposal = rules.propose(model, assessment) if may_move else None

    # Step 3: estimate the merit function at the trial point, corrected if that helps.
    trial = rules.measure(proposal) if proposal else None

    # Step 4: accept or reject, and update the radius and the batch size.
    accepted = trial is not None and rules.update(trial)
    rules.conclude(model, trial if accepted else None)

    point, residuals = model.point, model.point.values.residuals
    return point.values.loss.to(point.loss_dtype), StepReport(
        step=context.state.step,
        loss=point.loss,
        violation=assessment.residuals.violation,
        kkt=assessment.residuals.kkt,
        curvature=assessment.curvature,
        radius=proposal.radius if proposal else rules.radius,
        batch_size=point.sample_count,
        kind=proposal.kind if proposal else "none",
        accepted=accepted,
        corrected=trial is not None and trial.corrected,
        status=assessment.status,
        method="stabilized" if context.state.stabilized else "composite",
        hessian=model.curvature.name,
        rows=None if residuals is None else len(residuals) + len(point.values.constraints),
    )


class TRSQP(torch.optim.Optimizer):
    """Minimises a loss subject to c = 0 and h ≤ 0, by stochastic trust-region SQP.

    The closure given to `step` returns `loss`, `(loss, c)` or `(loss, c, h)`, and never calls
    `backward`.

    >>> x = torch.tensor([1.0, 0.0], requires_grad=True)  # a saddle point
    >>> optimizer = TRSQP([x])
    >>> while not optimizer.converged:
    ...     loss = optimizer.step(lambda: (2 * x[0] + x[1] ** 2 / 2, x @ x - 1))
    >>> round(x[0].item(), 4), round(optimizer.multipliers.item(), 3)
    (-1.0, 1.0)

    Args:
        params: Parameters or groups of them. All groups share one trust region.
        lr: The longest step allowed. By default 5 under "storm", and otherwise 1e12.
        radius: The first trust-region radius.
        order: 2 also escapes saddle points; 1 stops at any KKT point.
        rules: "adaptive", or "storm" for the paper's Algorithm 1.
        hessian: "auto", "exact", "gauss-newton", "diagonal", "identity", "sr1" or "averaged".
        method: "auto", "composite" or "stabilized".
        sampler: A callable from n to a batch, which the closure then takes as its argument.
        batch_size: The first batch size; under "storm", the smallest.
        max_batch_size: The largest batch size.
        chunk_size: The most samples in one closure call. By default it follows the memory used.
        tolerance: A bound on `report.kkt` for `converged`. The default follows dtype and units.
        seed: For the optimizer's own generator. The default follows `torch.manual_seed`.
        process_group: The ranks that train together: all by default, and none if False.
        constants: Values for the constants of "storm", such as `{"eta": 0.3}`.
    """

    # This makes an enabled GradScaler set `grad_scale`, where it is refused.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        radius: float | None = None,
        order: int = 2,
        rules: str = "adaptive",
        hessian: str = "auto",
        method: str = "auto",
        sampler: Sampler | None = None,
        batch_size: int | None = None,
        max_batch_size: int | None = None,
        chunk_size: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        process_group: Any = None,
        constants: Mapping[str, float] | None = None,
    ) -> None:
        sizes = batch_size, max_batch_size, chunk_size
        self._options = Options(radius, order, rules, hessian, method, *sizes, tolerance, constants)
        self._options.check_sampler(sampler)
        Ranks.check(process_group)
        self._sampler, self._process_group = sampler, process_group
        self._state = State(
            torch.initial_seed() if seed is None else integer("seed", seed, -math.inf)
        )
        self._report: StepReport | None = None
        self._cache: dict[str, Any] = {}
        super().__init__(params, {"lr": DEFAULT_LR[rules] if lr is None else longest_step(lr)})

    @property
    def report(self) -> StepReport | None:
        """The last step's report, or None before the first."""
        return self._report

    @property
    def converged(self) -> bool:
        """Whether the last step found the weights feasible and stationary."""
        return self._report is not None and self._report.status is Status.CONVERGED

    @property
    def multipliers(self) -> Any:
        """The last step's λ in f + λᵀc, with the shape and names of the constraints.

        If the closure returns three items, this is a pair: for equalities, and for inequalities.
        """
        state = self._state
        if state.multipliers is None or not state.slots:
            return None
        slots = [layout.rebuild(*slot) for slot in layout.by_slot(state.slots, state.multipliers)]
        return slots[0] if len(slots) == 1 else tuple(slots)

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Run one iteration, and return the loss at its start.

        If it raises, the weights, the buffers and the state are as they were.
        """
        if not callable(closure):
            raise TypeError(
                "TRSQP.step needs a closure, because it evaluates the model at several points: "
                "opt.step(lambda: (loss_fn(model(x), y), constraints())). Do not call backward()."
            )
        longest, chunk_size = self._check_groups(), self._state.chunk_size
        cache, self._cache = self._cache, {}
        with torch.inference_mode(False):
            parameters = Parameters(self._parameters())
            ranks = Ranks(self._process_group, parameters.position.device)
            while True:
                state = replace(self._state, chunk_size=chunk_size)
                verify = state.step % _VERIFY_EVERY == 0
                differences = Differences(
                    state.use_differences, state.agreements, parameters.position
                )
                problem = Problem(closure, parameters, self._sampler, ranks, differences, verify)
                try:
                    with problem.transaction():
                        context = begin_step(problem, self._options, state, longest, cache)
                        loss, report = switch.iterate(context, iterate)
                except torch.OutOfMemoryError:
                    chunk_size = problem.smaller_chunk(chunk_size)
                    if chunk_size is None:
                        raise
                else:
                    self._state, self._report, self._cache = state, report, context.cache
                    return loss

    def _ranks(self) -> Ranks:
        return Ranks(self._process_group, self._parameters()[0].device)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _check_groups(self) -> float:
        """Refuse group options that would be ignored, and return the common `lr`."""
        for group in self.param_groups:
            for key in sorted(group.keys() - _GROUP_KEYS - _SCHEDULER_KEYS):
                if group[key]:
                    raise ValueError(
                        f"TRSQP would ignore the group option {key!r}. Remove it. "
                        "For weight decay, add the penalty to the loss."
                    )
        rates = {longest_step(group["lr"]) for group in self.param_groups if group["params"]}
        if len(rates) > 1:
            raise ValueError(
                f"The groups differ in lr ({sorted(rates)}), but lr bounds one step of all the "
                "parameters together. Give every group the same lr."
            )
        return max(rates, default=0.0)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Unless the group says otherwise, it takes the current `lr`."""
        if isinstance(param_group, dict) and self._state.step:
            shared = {"lr", *_SCHEDULER_KEYS}
            param_group = {
                k: v for k, v in self.param_groups[0].items() if k in shared
            } | param_group
        super().add_param_group(param_group)
        try:
            self._check_groups()
            check_parameters([tensor for tensor in self._parameters() if tensor.requires_grad])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        own = checkpoint.pack(
            self._parameters(), self._options, self._state, self._report, self._sampler
        )
        return super().state_dict() | {checkpoint.KEY: own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. As with torch's optimizers, the saved options replace the constructor's."""
        *own, sampler_state = checkpoint.unpack(state_dict, self._parameters(), self._sampler)
        before = saved_state(self._sampler)
        try:
            restore_state(self._sampler, sampler_state)
            super().load_state_dict(state_dict)
        except BaseException:
            restore_state(self._sampler, before)
            raise
        self._options, self._state, self._report = own  # type: ignore[assignment]
        self._cache = {}

    def __getstate__(self) -> dict[str, Any]:
        kept = "_options", "_sampler", "_process_group", "_state", "_report"
        return (
            super().__getstate__() | {name: getattr(self, name) for name in kept} | {"_cache": {}}
        )

    def _refuse_grad_scaler(self, _scale: object) -> None:
        raise RuntimeError(
            "TRSQP cannot work with an fp16 GradScaler, because it takes the derivatives itself. "
            "Use bfloat16 autocast, which needs no scaler, and call opt.step(closure)."
        )

    grad_scale = property(fset=_refuse_grad_scaler)
