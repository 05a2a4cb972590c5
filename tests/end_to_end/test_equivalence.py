"""Programs that state the same problem reach the same solution, whatever came before."""

import copy
from dataclasses import dataclass, replace
from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import Tensor

from torch_trsqp import TRSQP, MeanSquare, Status

from ..support import close, solve

SIZE = 4


@dataclass(frozen=True)
class Quadratic:
    """Minimise scale × mean((A x − b)²) + ½ decay ‖x‖², with E x = e and H x ≤ h."""

    A: Tensor
    b: Tensor
    E: Tensor
    e: Tensor
    H: Tensor
    h: Tensor
    scale: float = 1.0
    decay: float = 0.0

    @classmethod
    def random(cls):
        return cls(torch.randn(9, SIZE), torch.randn(9), *cls.constraints())

    @staticmethod
    def constraints(equalities=1, inequalities=4, inside=None):
        inside = torch.randn(SIZE) if inside is None else inside
        E, H = torch.randn(equalities, SIZE), torch.randn(inequalities, SIZE)
        return E, E @ inside, H, H @ inside + torch.rand(inequalities)

    def solution(self, frozen=(), at=None):
        """By a dense solve for each active set. None if no point is feasible."""
        A, held = self.A, torch.eye(SIZE)[list(frozen)]
        hessian = 2 / len(A) * A.T @ A + self.decay / self.scale * torch.eye(SIZE)
        for active in map(torch.tensor, product((False, True), repeat=len(self.h))):
            rows = torch.cat([self.H[active.bool()], self.E, held])
            values = torch.cat([self.h[active.bool()], self.e, held @ at if frozen else self.e[:0]])
            if torch.linalg.matrix_rank(rows / rows.norm(dim=1, keepdim=True)) < len(rows):
                continue
            rows, values = rows / (norms := rows.norm(dim=1))[:, None], values / norms
            system = torch.block_diag(hessian, torch.zeros(len(rows), len(rows)))
            system[SIZE:, :SIZE], system[:SIZE, SIZE:] = rows, rows.T
            found = torch.linalg.solve(system, torch.cat([2 / len(A) * self.b @ A, values]))
            x, multipliers = found[:SIZE], found[SIZE:][: int(active.sum())]
            if (self.H @ x - self.h <= 1e-9 * self.H.norm(dim=1)).all() and (
                multipliers >= 0
            ).all():
                return x
        return None


FORMS = {
    "plain": lambda rows: rows,
    "transposed": lambda rows: rows.view(2, -1).T,
    "reordered": lambda rows: rows.flip(0),
    "split": lambda rows: dict(enumerate(rows)),
    "in a list": lambda rows: [rows[1:], (None, rows[:1])],
    "rescaled": lambda rows: rows * torch.logspace(-4, 4, len(rows)),
}


@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**16),
    forms=st.tuples(*[st.sampled_from(list(FORMS))] * 2),
    switches=st.tuples(*[st.booleans()] * 4),
)
def test_equivalent_programs_reach_the_same_solution(seed, forms, switches):
    torch.manual_seed(seed)
    problem = Quadratic(torch.randn(31, SIZE), torch.randn(31), *Quadratic.constraints(2))
    compiled, one_larger, as_functions, per_sample = switches
    A, b, model = problem.A, problem.b, torch.nn.Linear(SIZE, 1, bias=False)
    if one_larger:  # by a sample that says nothing
        A, b = torch.cat([A, 0 * A[:1]]), torch.cat([b, 0 * b[:1]])
    forward = torch.compile(model, backend="aot_eager") if compiled else model
    slots = (
        lambda: FORMS[forms[0]](problem.E @ model.weight[0] - problem.e),
        lambda: FORMS[forms[1]](problem.H @ model.weight[0] - problem.h),
    )

    def closure():
        losses = (forward(A)[:, 0] - b).square()
        return losses if per_sample else losses.mean(), *(s if as_functions else s() for s in slots)

    assert solve(TRSQP(model.parameters()), closure)[-1].status is Status.CONVERGED
    close(model.weight[0], problem.solution())


class Session:
    """One optimizer, and a user who keeps changing things. Each method is such an edit."""

    def __init__(self):
        self.problem, self.squares = Quadratic.random(), False
        self.parts = [torch.randn(size, requires_grad=True) for size in (3, 1)]
        self.optimizer = TRSQP([{"params": [part]} for part in self.parts])

    @property
    def x(self):
        return torch.cat(self.parts)

    def closure(self):
        own, x = self.problem, self.x
        loss = MeanSquare(own.A @ x - own.b)
        return own.scale * (loss if self.squares else loss.value()), *self.rows(x)

    def rows(self, x):
        return self.problem.E @ x - self.problem.e, self.problem.H @ x - self.problem.h

    def solution(self):
        return self.problem.solution(() if self.parts[1].requires_grad else (3,), self.x.detach())

    def edit(self, **changes):
        self.problem = replace(self.problem, **changes)

    def new_data(self):
        self.edit(A=torch.randn(9, SIZE), b=torch.randn(9))

    def new_data_with_the_same_loss(self):
        A, x = torch.randn(9, SIZE), self.x.detach()
        self.edit(A=A, b=(A - self.problem.A) @ x + self.problem.b)

    def nudged_data(self):
        self.edit(b=self.problem.b + 1e-4 * torch.randn(9))

    def rescaled_loss(self):
        self.edit(scale=10.0 ** torch.randint(-12, 7, ()).item())

    def other_kind_of_loss(self):
        self.squares = not self.squares

    def new_constraints(self, inside=None):
        rows = Quadratic.constraints(torch.randint(3, ()), torch.randint(5, ()), inside)
        self.edit(**dict(zip("EeHh", rows, strict=True)))

    def new_constraints_with_the_same_values(self):
        own, x = self.problem, self.x.detach()
        E, H = torch.randn_like(own.E), torch.randn_like(own.H)
        self.edit(E=E, e=(E - own.E) @ x + own.e, H=H, h=(H - own.H) @ x + own.h)

    def rescaled_constraints(self):
        own, size = self.problem, 10.0 ** torch.randint(-5, 6, ())
        one, other = size / own.E.norm(dim=1), size / own.H.norm(dim=1)
        self.edit(E=one[:, None] * own.E, e=one * own.e, H=other[:, None] * own.H, h=other * own.h)

    def contradiction(self):
        row = torch.randn(SIZE)
        self.edit(H=torch.stack([row, -row]), h=-torch.ones(2))

    def moved_weights(self):
        self.parts[0].data = 10.0 ** torch.randint(-2, 4, ()) * torch.randn(3)

    def zeroed_weights(self):
        for part in self.parts:
            part.data.zero_()

    def frozen_or_thawed(self):
        self.parts[1].requires_grad_(not self.parts[1].requires_grad)

    def new_decay(self):
        self.edit(decay=self.problem.scale * torch.randint(3, ()).item())
        for group in self.optimizer.param_groups:
            group["weight_decay"] = self.problem.decay

    def new_rates(self):
        rates = [(1e12, 1e12), (1e4, 1e3), (1e3, 1e4), (1e3, 1e3)][torch.randint(4, ())]
        for group, lr in zip(self.optimizer.param_groups, rates, strict=True):
            group["lr"] = lr

    def tiny_rate_for_a_while(self):
        groups = self.optimizer.param_groups
        before, rate = [group["lr"] for group in groups], 10.0 ** -torch.randint(8, 25, ()).item()
        for group in groups:
            group["lr"] = rate
        solve(self.optimizer, self.closure, 15)
        for group, lr in zip(groups, before, strict=True):
            group["lr"] = lr

    def new_options(self):
        saved = copy.deepcopy(self.optimizer.state_dict())
        choices = [
            {"order": 1},
            {"method": "stabilized"},
            {"hessian": "sr1"},
            {"solver": "sqp"},
            {},
        ]
        defaults = {"order": 2, "method": "auto", "hessian": "auto", "solver": "auto"}
        saved["trsqp"]["options"] |= defaults | choices[torch.randint(len(choices), ())]
        self.optimizer.load_state_dict(saved)


EDITS = list(vars(Session))
EDITS = EDITS[EDITS.index("new_data") : EDITS.index("new_options") + 1]


def check_edits(seed, edits):
    """An edit that is not `finished` is followed by the next after two steps."""
    torch.manual_seed(seed)
    session = Session()
    solve(session.optimizer, session.closure)
    for name, finished in edits:
        getattr(session, name)()
        status = solve(session.optimizer, session.closure, 300 if finished else 2)[-1].status
        if (solution := session.solution()) is None:
            assert status is not Status.CONVERGED and (status is Status.INFEASIBLE or not finished)
        elif finished or status is not Status.RUNNING:
            assert status is Status.CONVERGED
            close(session.x, solution, 1e-6 * max(1, solution.norm().item()))


@pytest.mark.filterwarnings("ignore:TRSQP reports infeasible", "ignore:At step")
@given(
    seed=st.integers(0, 2**16),
    edits=st.lists(st.tuples(st.sampled_from(EDITS), st.booleans()), min_size=4, max_size=8),
)
def test_after_any_edit_the_same_optimizer_finds_the_new_solution(seed, edits):
    check_edits(seed, edits)
