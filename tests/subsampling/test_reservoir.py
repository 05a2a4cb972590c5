"""Keeping a sampler's points, and the candidates that no others stand in for."""

import copy
import io

import pytest
import torch

from torch_trsqp import TRSQP
from torch_trsqp.subsampling.candidates import MOST_CANDIDATES, Candidates, CandidateSet
from torch_trsqp.subsampling.terms import LOSS, Term

from ..solvers.test_subsampled import Laplace, error
from ..support import flat, solve

pytestmark = pytest.mark.usefixtures("small_is_large")
KEPT = "The sampler's points are kept"


class Watched(Laplace):
    """It has the batch of each step's last call."""

    def __init__(self, sampler=lambda n: [torch.rand(n, 2)], **options):
        super().__init__()
        self.optimizer = TRSQP(self.model.parameters(), sampler=sampler, **options)

    def closure(self, batch):
        self.batch = batch
        return super().closure(batch)

    def step(self):
        self.optimizer.step(self.closure)
        return self.batch[0], " ".join(self.optimizer.report.events)


def test_points_are_kept_between_refreshes_and_half_are_renewed_at_one():
    run = Watched()
    batches, events = zip(*(run.step() for _ in range(30)), strict=True)
    new = [(a != b).any(1).sum().item() for a, b in zip(batches, batches[1:], strict=False)]
    assert KEPT in events[0] and set(new) == {0, MOST_CANDIDATES // 2} and error(run.model) < 1e-3


def test_a_sampler_that_moves_on_loses_its_old_points_at_once():
    offset = [0.0]
    run = Watched(lambda n: [torch.rand(n, 2) + offset[0]])
    run.step(), run.step()
    offset[0] = 0.25
    batch, events = run.step()
    assert batch.min() >= 0.25 and "The sampler has changed" in events
    assert "changed" not in run.step()[1]


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (lambda n: [torch.rand(n, 2)], {"max_batch_size": 4096}),
        (lambda n: [torch.rand(n, 2), "label"], {}),
        (lambda n: [torch.rand(n, 2), torch.ones(3)], {}),
        (lambda n: [torch.rand(n, 2), torch.ones(n, 200)], {}),
    ],
    ids=["overridden", "not tensors", "not rows", "large"],
)
def test_other_batches_are_new_at_each_step(sampler, options):
    run = Watched(sampler, **options)
    (first, events), (second, _) = run.step(), run.step()
    assert KEPT not in events and not torch.isin(first, second).any()


def test_a_closure_may_change_its_batch_in_place_or_ask_for_its_gradient():
    run = Watched(lambda n: {0: torch.rand(n, 2), 1: torch.rand(n, requires_grad=True)})
    for _ in range(2):
        assert run.step()[0].max() < 1 and run.batch[1].requires_grad and run.batch[1].is_leaf
        run.batch[0].add_(1)


def test_a_run_resumes_exactly_with_its_points():
    run, file = Watched(), io.BytesIO()
    solve(run.optimizer, run.closure, 3)
    torch.save(run.optimizer.state_dict(), file)
    weights = copy.deepcopy(run.model.state_dict())
    (resumed := Watched()).model.load_state_dict(weights)
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for own in (run, resumed):
        torch.manual_seed(1)
        solve(own.optimizer, own.closure, 10)
    assert torch.equal(flat(run.model), flat(resumed.model))


@pytest.mark.parametrize("total", [MOST_CANDIDATES, 10**6], ids=["reservoir", "fixed"])
def test_a_point_with_a_row_of_high_leverage_is_not_replaced(total):
    points, generator = (
        torch.randperm(total)[:MOST_CANDIDATES],
        torch.Generator(torch.get_default_device()),
    )
    leverage = torch.zeros(MOST_CANDIDATES, 2)
    leverage[:100, 1] = 0.9
    part = Candidates(
        Term(LOSS, 0, 2, (total,)), points, leverage.flatten() + 1, leverage.flatten()
    )
    if total > MOST_CANDIDATES:
        replaced = CandidateSet((part,)).points_to_refresh(200, generator)[0] != points
    else:
        replaced = torch.isin(points, CandidateSet((part,)).renewing_reservoir(generator)[1])
    assert not replaced[:100].any() and replaced.double().mean() == pytest.approx(0.5, abs=0.01)
