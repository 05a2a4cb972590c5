"""Constraints that are given as tensors, and the steps that no call of the closure tries."""

import copy

import pytest
import torch

from ..support import close, flat, long, unit_rows
from .test_projected import Student

FOUND = "The constraints' model is exact, so few steps are tried."
UNTRIED = 26  # steps, after which the last one and the next are not probed
EXACT = {
    "rows": unit_rows,
    "columns": lambda layer: layer.weight.norm(dim=0) - 2,
    "long rows": lambda layer: layer.weight.square().sum(1) - 900,
    "layer": lambda layer: layer.weight.square().sum() + layer.bias.square().sum() - 9,
}
INEXACT = {
    "ellipses": lambda layer: layer.weight.square() @ torch.linspace(1, 1.01, 32) - 1,
    "kinks": lambda layer: layer.weight.abs().sum(1) - 4,
    "hinges": lambda layer: (unit_rows(layer) - 100).relu(),
    "some rows": lambda layer: unit_rows(layer)[:8],
}


class Plain(Student):
    def __init__(self, rows=unit_rows, **options):
        super().__init__(**options)
        self.rows, self.events = rows, []

    def advance(self, steps):
        """The calls of each. Every step must end feasible."""
        calls = []
        for _ in range(steps):
            inputs = torch.randn(64, 32)
            self.optimizer.step(lambda: (self.loss(inputs), self.rows(self.first)))
            calls.append(self.optimizer.report.closure_calls)
            self.events += self.optimizer.report.events
            assert self.violation() < self.allowed()
        return calls

    def violation(self):
        rows = self.rows(self.first)
        return max(own.abs().max() for own in (rows if isinstance(rows, list) else [rows]))

    def allowed(self):
        eps, size = torch.finfo(self.first.weight.dtype).eps, self.first.weight[0].square().sum()
        return 2 * eps**0.75 * max(1, size)


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("dtype", [torch.float32, *long(torch.float64)])
def test_spheres_are_tried_only_by_probes(kind, dtype):
    torch.set_default_dtype(dtype)
    student = Plain(EXACT[kind])
    calls = student.advance(56)
    assert [own for step, own in enumerate(calls) if step > 32 and step % 8] == [1] * 21
    assert student.events.count(FOUND) == 1
    assert not any("it seems" in event or "Withdrawn" in event for event in student.events)


@pytest.mark.parametrize("kind", INEXACT)
@pytest.mark.quick(1)
def test_other_shapes_are_tried_at_every_step(kind):
    torch.set_default_dtype(torch.float32)
    student = Plain(INEXACT[kind], tolerance=1e-3)  # which must not loosen the examination
    assert min(student.advance(40)) >= 2 and FOUND not in student.events


@pytest.mark.parametrize("squared", [True, False])
def test_a_ball_is_predicted_only_if_its_model_holds_inside_too(squared):
    student, calls, events = Student(), [], []

    def rows():
        squares = student.first.weight.square().sum(1)
        return squares - 0.64 if squared else squares.sqrt() - 0.8

    for inputs in torch.randn(UNTRIED + 20, 64, 32):
        student.optimizer.step(lambda: (student.loss(inputs), None, rows()))
        calls.append(student.optimizer.report.closure_calls)
        events += student.optimizer.report.events
        assert rows().max() < 1e-11
    assert rows().min() < -1e-3 < rows().max()
    assert (min(calls) == 1) == (FOUND in events) == squared
    assert not any("it seems" in event for event in events)


def test_rows_that_would_be_others_far_away_are_tried():
    start = Plain().first.weight.detach()

    def rows(layer):
        turned = torch.cosine_similarity(layer.weight, start).mean() < 0.95
        return unit_rows(layer)[: 31 if turned else 32]

    student = Plain(rows, radius=1e-3)
    assert min(student.advance(4)) >= 2 and FOUND not in student.events


def test_functions_are_called_at_every_steps_end():
    student, seen = Student(), []

    def rows():
        seen.append(flat(student.model))
        return unit_rows(student.first)

    for _ in range(UNTRIED):
        assert FOUND not in student.step(rows).events
        assert any(torch.equal(own, flat(student.model)) for own in seen[-3:])


def test_a_new_target_is_noticed_and_withdraws_the_model_until_it_is_examined_again():
    student = Plain()
    assert student.advance(UNTRIED)[-1] == 1
    student.rows, inputs = lambda layer: unit_rows(layer) - 0.5, torch.randn(64, 32)
    student.optimizer.step(lambda: (student.loss(inputs), student.rows(student.first)))
    assert f"Withdrawn: {FOUND}" in student.optimizer.report.events
    assert min(student.advance(5)) >= 2 and student.advance(3)[-1] == 1


@pytest.mark.parametrize("change", ["factor", "form", "weights"])
def test_steps_end_feasible_after_a_change_that_leaves_the_values_at_zero(change):
    student = Plain()
    student.advance(UNTRIED)
    if change == "weights":
        student.first.weight.data.neg_()
    else:
        norms = {
            "factor": lambda own: 3 * unit_rows(own),
            "form": lambda own: unit_rows(own).expm1(),
        }
        student.rows = norms[change]
    student.advance(4)


def test_a_step_that_is_longer_than_the_examined_one_is_tried():
    student = Plain(lambda layer: 1e3 * layer.weight.square().sum(1) - 1)
    student.optimizer.remaining = 1e-4
    assert student.advance(UNTRIED)[-1] == 1
    student.optimizer.remaining = None
    assert student.advance(1) > [1]


def test_rounding_is_no_change_when_a_constraint_is_added():
    torch.set_default_dtype(torch.float32)
    student = Plain(lambda layer: [unit_rows(layer)])
    student.advance(UNTRIED)
    student.rows = lambda layer: [unit_rows(layer), unit_rows(student.model[-1])]
    student.advance(2)
    assert not any("it seems" in event for event in student.events)


def test_a_run_resumes_between_two_untried_steps():
    unbroken, resumed = Plain(), Plain()
    unbroken.advance(UNTRIED)
    resumed.model.load_state_dict(unbroken.model.state_dict())
    resumed.optimizer.load_state_dict(copy.deepcopy(unbroken.optimizer.state_dict()))
    for student in unbroken, resumed:
        torch.manual_seed(1)
        assert student.advance(3) == [1, 1, 1]
    close(flat(resumed.model), flat(unbroken.model), 0)
