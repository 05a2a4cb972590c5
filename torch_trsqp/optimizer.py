"""The `torch.optim` contract."""

import logging
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import checkpoint, groups, sharded_state
from .autodiff.parameters import Parameters, check_parameters
from .curvature import MODELS
from .diagnosis.verdict import Diagnosis, diagnose
from .driver.loop import take_step
from .formulation.review import Formulation
from .options import DEFAULT_LR, Options, integer, longest_step, number, one_of
from .problem.batch import Sampler, checked_parts, restore_state, saved_state
from .problem.problem import ClosureTraits, Problem
from .report import Status, StepReport
from .runtime import frameworks, shards
from .runtime.cleanup import cleanly
from .runtime.frameworks import Closure
from .runtime.internals import RefusesScalers
from .runtime.ranks import Ranks
from .state import State

LOGGER = logging.getLogger("torch_trsqp")


class TRSQP(RefusesScalers, frameworks.BypassesScalers, torch.optim.Optimizer):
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
        params: Parameters or groups of them. All groups share one trust region. A group may have
            its own `lr`, `weight_decay` and `name`. Any other option is an error unless it is zero.
        lr: The longest step allowed. At 0 a step only reports. By default 5 under "storm", and
            otherwise 1e12, of which a scheduler's share scales the radius. Groups with a smaller
            one take shorter steps. Given Adam's rates, `OneCycleLR` and `CyclicLR` bound the step,
            with a warning. A floor like Adam's, as `eta_min`, is as good as zero. `SWALR`'s
            `swa_lr` counts as a share if it is at most 1. `GreedyLR` needs a `max_lr`.
        weight_decay: Adds ½ weight_decay ‖w‖² to what is minimised. Reports leave it out.
        radius: The first trust-region radius. By default it follows the weights, or is 1 under
            "storm".
        order: 2 also escapes saddle points; 1 stops at any KKT point.
        rules: "adaptive", or "storm" for the paper's Algorithm 1, which admits no inequality and no
            other `solver`.
        solver: "auto", "sqp", "projected" or "subsampled". `report.events` says what "auto" chose.
        hessian: The curvature model. Under "storm", `order=2` takes only the exact one, and at
            `order=1` the exact and averaged ones draw one sample a step.

            - "auto": chosen at each step
            - "exact": Hessian-vector products of the Lagrangian
            - "gauss-newton": JᵀJ, for a `MeanSquare` loss
            - "kronecker": Kronecker factors of the gradient's second moment, for networks
            - "diagonal": the gradient's second moment as in Adam, with an averaged gradient
            - "identity"
            - "sr1": symmetric rank-one updates, of which 32 eigenpairs are kept above 512 weights
            - "averaged": the mean of the last 50 Hessians, for up to 1,024 weights

        method: The SQP solver's step. "composite" projects on the constraints, "stabilized"
            minimises an augmented Lagrangian, and "auto" takes that where the Jacobian is
            ill-conditioned.
        sampler: A callable from n to a batch, which the closure then takes as its argument. If it
            has `__len__`, a batch of that size is the exact problem. If it has `state_dict` and
            `load_state_dict`, it is saved with the optimizer, and rewound if a step fails. A
            subsampled step keeps 16,384 of its points and renews half at a time, unless there are
            several ranks, or a point is anything but a row of at most 1 KiB in each tensor.
        batch_size: The first batch size, by default 512. Under "storm", the smallest.
        max_batch_size: The largest batch size. By default it is the least of the sampler's length,
            2²⁰ and 1 GiB of data, or 10,000 under "storm".
        chunk_size: The most samples in one closure call. By default it keeps a call's graph under
            1 GiB. Chunks are cut along each tensor's first dimension, and their results averaged.
        tolerance: An absolute bound on `report.kkt` and on negative curvature, for `converged`.
            The default follows dtype and units.
        seed: For the optimizer's own generator. The default follows `torch.manual_seed`.
        process_group: The ranks that train together: all by default, and none if False.
        constants: Values for the fields of `StormConstants`, such as `{"eta": 0.3}`.

    Attributes:
        remaining: The share of the budget that is left, in (0, 1], or None. `fit` sets it at each
            step, and any loop may. Under noise the steps shorten as it nears zero.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        weight_decay: float = 0.0,
        radius: float | None = None,
        order: int = 2,
        rules: str = "adaptive",
        solver: str = "auto",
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
        hessian = one_of("hessian", hessian, ("auto", *MODELS))
        sizes = batch_size, max_batch_size, chunk_size
        choices = order, rules, hessian, method
        self._options = Options(radius, *choices, *sizes, tolerance, constants, solver)
        self._options.check_sampler(sampler)
        Ranks.check(process_group)
        self._sampler, self._process_group = sampler, process_group
        seed = torch.initial_seed() if seed is None else integer("seed", seed, -math.inf)
        self._state = State(seed)
        self._report: StepReport | None = None
        self._traits = ClosureTraits()
        self.remaining: float | None = None
        lr = DEFAULT_LR[rules] if lr is None else longest_step(lr)
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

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

        The latter are at least zero. Those of simple sets are computed from the weights as they
        stand, so read them before loading others. A `PerSample` has those of the last batch. After
        `load_state_dict`, keys other than strings and numbers are printed forms until a step.
        """
        record, relaxed = self._state.reported_multipliers(self._parameters())
        return record.shaped_multipliers(relaxed, self._traits.keys)

    @torch.compiler.disable  # it branches on values throughout. A compiled model stays compiled.
    def step(
        self, closure: Closure | None = None, *, batches: Iterable[Any] | None = None
    ) -> Tensor:
        """Run one iteration, and return the loss at its start, detached. `.grad` is left alone.

        If it raises, the weights, the buffers, the sampler, the global generators and the state
        are as they were. Only Ctrl-C can also come when all of them are as the step leaves them,
        which `report.step` shows. After a final status it only makes the test again.

        A trial point is rejected if the closure gives NaN there, or raises there and not at the
        current weights. The exception comes through if 16 ever shorter steps do not avoid it, if
        no weights could cause it (`TypeError`, `NameError` and their like), in a finite difference,
        or with several ranks at the end of a projected step.

        Args:
            closure: Returns `loss`, `(loss, c)` or `(loss, c, h)`. The generators of torch, NumPy
                and Python are replayed for each call of one step. A complex equality holds in both
                parts, an infinite bound leaves its side free, and a constraint on frozen weights is
                an error unless it holds. A function in `c` or `h` runs outside autocast, and is
                called without the closure unless it uses that one's tensors or draws at random.
            batches: The parts of one batch, which the closure takes one at a time. The step is that
                of their mean, in the memory of one. BatchNorm sees one at a time, and its running
                statistics follow the first. Unless the step is projected, each Hessian product
                calls the closure on each. They cannot be given beside a sampler.
        """
        if not callable(closure):
            raise TypeError(
                "TRSQP.step needs a closure, because it evaluates the model at several points: "
                "opt.step(lambda: (loss_fn(model(x), y), constraints())). Do not call backward()."
            )
        parts = [] if batches is None else checked_parts(batches, self._sampler)
        return cleanly(partial(self._step, closure, parts))

    def announce_change(self) -> None:
        """Say that the next step's problem is another, so that it is not taken for noise.

        It has no such effect once there is noise. A subsampled step measures all its residuals
        again, and drops the points that it has kept of a sampler.
        """
        self._state = self._state.for_another_problem()

    @torch.compiler.disable
    def diagnose(self, closure: Closure) -> Diagnosis:
        """Check whether the weights solve the closure's differential equation. Nothing changes.

        It looks at the largest `per_point` call that uses `torch.autograd.grad`, on up to 2,048
        points and in six calls of the closure. Every rank must call it.
        """
        chunk = self._state.batch.chunk_size(self._options.chunk_size)

        def examine() -> Diagnosis:
            with frameworks.adapted(closure) as adapted, shards.dealt(self._mesh()):
                parameters, traits = Parameters(self._parameters()), ClosureTraits()
                problem = Problem(adapted, parameters, self._sampler, self._ranks(), traits)
                with problem.transaction(self._state.derivatives, verify=False, fused=False):
                    return diagnose(problem, self._report, chunk)

        return cleanly(examine)

    def _step(self, closure: Closure, parts: list[Any]) -> Tensor:
        if self.remaining not in (None, 1):
            number("remaining", self.remaining, below=1)
        meanings = self._review_groups()
        schedule, rates, decays = groups.read(self.param_groups, meanings, self.remaining)

        def pose(formulation: Formulation) -> Problem:
            scales = formulation.scaling.units, formulation.loss_scale
            slacks = sum(formulation.splits.sizes.values())
            parameters = Parameters(self._parameters(), rates, decays, *scales, slacks)
            return Problem(adapted, parameters, self._sampler, self._ranks(), self._traits, parts)

        mesh = self._mesh()
        options = self._options if mesh is None else self._options.for_shards(self._sampler)
        with frameworks.adapted(closure) as adapted, shards.dealt(mesh):
            loss = take_step(pose, options, schedule, self._state, self._report, self._keep)
        assert self._report is not None
        for event in self._report.events:
            LOGGER.info("Step %d: %s", self._report.step, event)
        return loss

    def _lr_meanings(self, known: tuple[str, ...]) -> tuple[str, ...]:
        """One for each group, though a new group or an older checkpoint has none `known`."""
        known = known[: len(self.param_groups)]
        return *known, *map(groups.first_meaning, self.param_groups[len(known) :])

    def _review_groups(self) -> tuple[str, ...]:
        """Check them, and find what each `lr` means now."""
        meanings, earlier = [], self._lr_meanings(self._state.lr_meanings)
        for group, known in zip(self.param_groups, earlier, strict=True):
            groups.check(group)
            meanings.append(meaning := groups.meaning_of(group, known))
            groups.warn_of_absolute_rates(group, known, meaning, self._state.share)
            if (known, meaning) == (groups.DEFAULT, groups.SHARE) and "initial_lr" not in group:
                frameworks.warn_of_a_greedy_cap(self, groups.NO_REAL_BOUND)
        return tuple(meanings)

    def _keep(self, state: State, report: StepReport) -> None:
        self._state, self._report = state, report

    def _ranks(self) -> Ranks:
        group = self._process_group if (mesh := self._mesh()) is None else mesh.get_group()
        return Ranks(group, self._parameters()[0].device)

    def _mesh(self) -> Any:
        """That of sharded parameters, or else None."""
        return shards.mesh_of([own for own in self._parameters() if own.requires_grad])

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Unless the group says otherwise, it takes the current `lr`."""
        known = self._lr_meanings(self._state.lr_meanings)
        if isinstance(param_group, dict) and self._state.clock.step and "lr" not in param_group:
            known += known[:1]
            first, shared = self.param_groups[0], {"lr", *groups.SCHEDULER_KEYS}
            param_group = {key: first[key] for key in first if key in shared} | param_group
        super().add_param_group(param_group)
        try:
            groups.check(self.param_groups[-1])
            check_parameters([tensor for tensor in self._parameters() if tensor.requires_grad])
            if (mesh := self._mesh()) is not None:
                self._options.for_shards(self._sampler)
                shards.check_group(mesh, self._process_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        self._state.lr_meanings = self._lr_meanings(known)
        self.state.update(checkpoint.placeholders(self.param_groups[-1]["params"]))

    def state_dict(self) -> dict[str, Any]:
        """The usual dict, with the format number, options, state and last report under "trsqp".

        It loads with `weights_only=True`, on any device, and hooks see all of it. The vectors and
        factors of sharded parameters are DTensors under "state". `opt.state` has only placeholders.
        """
        frameworks.bypass_accelerates_scaler()

        def add_own(_: object, saved: dict[str, Any]) -> None:
            tensors, parts = self._parameters(), (self._options, self._state, self._report)
            checkpoint.add_entry(saved, checkpoint.pack(tensors, *parts, self._sampler), tensors)
            if (mesh := self._mesh()) is not None:
                with shards.dealt(mesh):
                    sharded_state.deal_out(saved, tensors)

        with self.register_state_dict_post_hook(add_own, prepend=True):  # before the user's hooks
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. As with torch's optimizers, the saved options replace the constructor's.

        Formats 1 and 2 load with `solver="auto"`. A run in format 2, or under "storm", goes on as
        it would have, unless it takes subsampled steps or has simple sets, kinks or a large sparse
        Jacobian. The others keep their multipliers, averages, radius and place in the sampler, and
        go on under this version's rules.
        """
        own: list[Any] = []
        before = saved_state(self._sampler)

        def check(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            entry, rest = checkpoint.split_entry(saved)
            with shards.dealt(self._mesh()):
                entry, rest = sharded_state.collected(entry, rest, self._parameters())
            *own[:], sampler_state = checkpoint.unpack(entry, self._parameters(), self._sampler)
            restore_state(self._sampler, sampler_state)
            return rest

        def install(_: object) -> None:
            nonlocal before
            self._options, self._state, self._report = own
            before = None

        try:  # inside the user's hooks, which may adapt the checkpoint or look at the result
            with (
                self.register_load_state_dict_pre_hook(check),
                self.register_load_state_dict_post_hook(install, prepend=True),
            ):
                super().load_state_dict(state_dict)
        except BaseException:
            restore_state(self._sampler, before)
            raise

    def __getstate__(self) -> dict[str, Any]:
        kept = "_options", "_sampler", "_process_group", "_report"
        own = {"_state": self._state.as_plain(), "_format": checkpoint.FORMAT}
        return super().__getstate__() | {name: getattr(self, name) for name in kept} | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in state:  # torch's `load_state_dict` comes here too, without it
            state = dict(state)
            version, report = state.pop("_format", 1), state["_report"]
            plain = vars(state["_state"]) if version == 1 else state["_state"]
            parts = checkpoint.upgraded(version, state["_options"], plain, report and vars(report))
            state["_state"], state["_report"] = parts
            state |= {"_traits": ClosureTraits(), "remaining": None}
        super().__setstate__(state)
        self.state.update(checkpoint.placeholders(self._parameters()) | self.state)
