"""`march`, on a clock that each step advances by a second."""

import io
from itertools import pairwise

import pytest
import torch
from torch import nn

from torch_trsqp import MeanSquare, march, per_point

from ..support import close

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("clock")]


class Polynomial(nn.Module):
    """It solves a window in a few steps, or not at all if that is longer than about two periods."""

    def __init__(self, start, end, degree=16):
        super().__init__()
        self.start, self.end, self.layer = start, end, nn.Linear(degree, 2)

    def forward(self, t):
        s = (2 * t - self.start - self.end) / (self.end - self.start)
        terms = [torch.ones_like(s), s]
        while len(terms) <= self.layer.in_features:
            terms.append(2 * s * terms[-1] - terms[-2])
        return self.layer(torch.cat(terms[1:], 1))


def rotation(model, t):
    t = t.clone().requires_grad_()
    x, y = model(t).split(1, 1)
    x_t, y_t = (torch.autograd.grad(u.sum(), t, create_graph=True)[0] for u in (x, y))
    return x_t + y, y_t - x


def exact(t):
    return torch.cat([t.cos(), t.sin()], -1)


def window(start, end, previous, model=None):
    model, times = model or Polynomial(start, end), torch.linspace(start, end, 50)[:, None]
    first = exact(times[:1]) if previous is None else previous(times[:1]).detach()
    return model, lambda: (MeanSquare(per_point(rotation, model, times)), model(times[:1]) - first)


def test_the_windows_tile_the_span_and_make_one_differentiable_function_that_can_be_saved():
    solution, file = march(window, (1.0, 9.0), seconds=500), io.BytesIO()
    starts, ends, models, reports = zip(*solution.windows, strict=True)
    assert starts == (1, *ends[:-1]) and ends[-1] == 9 and 1 < len(ends) < 8  # easy ones grow
    assert list(solution.models) == list(models) and max(own.loss for own in reports) < 1e-12
    t = (1 + 8 * torch.rand(5, 7, 1)).requires_grad_()
    close(solution(t), exact(t), 1e-6)
    close(torch.autograd.grad(solution(t)[..., 1].sum(), t)[0], t.cos(), 1e-6)
    assert solution(t[0, :0]).shape == (0, 2) and solution(t[0, 0]).shape == (2,)
    torch.save(solution, file)
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(t), solution(t))


def test_a_window_that_fails_is_halved_and_left_out():
    def noting(start, end, previous):
        tried.append((start, end))
        if len(tried) == 5:
            raise KeyboardInterrupt
        return window(start, end, previous)

    tried = []
    with pytest.warns(UserWarning, match="short of 640"):
        solution = march(noting, (0, 640), seconds=1e5)
    assert tried[:4] == [(0, 80), (0, 40), (0, 20), (0, 10)] and solution.windows[-1].end == 10
    close(solution(torch.tensor([[9.0]])), exact(torch.tensor([[9.0]])), 1e-4)


def test_a_budget_that_is_too_small_is_kept_and_named(clock):
    with pytest.warns(UserWarning, match="did not solve the window from 0 to 80.*more seconds"):
        solution = march(window, (0, 640), seconds=60)
    assert clock[0] <= 60 and solution.windows[-1].end == 640


@pytest.mark.long
@pytest.mark.parametrize(("seconds", "steps"), [(480, 60), (704, 165)])
def test_the_first_window_gets_more_than_its_eighth_only_with_time_to_spare(seconds, steps, clock):
    def first_only(start, end, previous):
        if previous is not None:
            raise KeyboardInterrupt
        return window(start, end, previous)

    with pytest.warns(UserWarning, match="short of 8"):  # that solver has no final status
        march(first_only, (0, 8), seconds=seconds, solver="subsampled")
    assert clock[0] == pytest.approx(steps, abs=1)


@pytest.mark.parametrize("step", [0, 1])
def test_ctrl_c_in_the_first_window_returns_what_there_is(step, clock):
    def interrupted(*place):
        model, closure = window(*place)

        def raising():
            if clock[0] > step:
                raise KeyboardInterrupt
            return closure()

        return model, raising

    with pytest.warns(UserWarning, match="short of 8"):
        solution = march(interrupted, (0, 8), seconds=500)
    assert len(solution.windows) == step
    if not step:
        with pytest.raises(RuntimeError, match="no solution"):
            solution(torch.zeros(1, 1))


def test_a_model_may_hold_the_solution_so_far_which_stays_as_it_is():
    def holding(start, end, previous):
        model, closure = window(start, end, previous)
        model.previous = previous
        return model, closure

    t = torch.linspace(0, 4, 9)[:, None]
    close(march(holding, (0, 4), seconds=500)(t), exact(t), 1e-6)


def test_the_sampler_the_options_and_the_writer_reach_every_window():
    class Log(list):
        def add_scalar(self, tag, value, step):
            self.append((tag, value, step))

        def flush(self):
            self.append(("flushed", 0, 0))

    def sampled(start, end, previous):
        model, closure = window(start, end, previous)
        return model, lambda _: closure(), lambda n: torch.zeros(n)

    solution = march(sampled, (0, 4), seconds=200, writer=(log := Log()), method="stabilized")
    assert all(w.report.batch_size and w.report.method == "stabilized" for w in solution.windows)
    steps = [step for tag, _, step in log if tag == "loss"]
    assert all(b == a + 1 for a, b in pairwise(steps)) and log[-1][0] == "flushed"
    assert {value for tag, value, _ in log if tag == "window/end"} >= {
        w.end for w in solution.windows
    }


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("span must be a pair", {"span": 1.0}),
        ("end of the span must be above 1", {"span": (1, 1)}),
        ("seconds must be above 0", {"seconds": 0}),
        ("must return an nn.Module, its closure", {"window": lambda *place: window(*place)[1]}),
        ("oder", {"oder": 1}),
    ],
)
def test_bad_input_is_named(message, changes):
    with pytest.raises((TypeError, ValueError), match=message):
        march(**{"window": window, "span": (0, 1), "seconds": 100} | changes)


def test_one_model_for_all_windows_is_refused():
    model = Polynomial(0, 1)
    with pytest.raises(ValueError, match="Make a new model"):
        march(lambda *place: window(*place, model), (0, 8), seconds=500)
