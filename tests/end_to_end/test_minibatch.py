import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import TensorDataset

from torch_trsqp import TRSQP, DatasetSampler, MeanSquare, TensorSampler
from torch_trsqp.acceptance import batch_size

from ..support import Run, close, flat, long, regression, solve, unit_rows, variable


class Linear:
    """Least squares with weights that sum to one, and its solution from the KKT system."""

    def __init__(self, size=8):
        self.inputs = torch.randn(2000, size)
        self.targets = self.inputs @ torch.randn(size) + torch.randn(2000)
        self.x = torch.zeros(size, requires_grad=True)
        system = torch.ones(size + 1, size + 1)
        system[:size, :size], system[size, size] = self.inputs.T @ self.inputs, 0
        self.solution = torch.linalg.solve(
            system, torch.cat([self.targets @ self.inputs, torch.ones(1)])
        )[:size]

    def closure(self, batch):
        return (batch[0] @ self.x - batch[1]).square(), self.x.sum() - 1


@pytest.mark.parametrize("rules", ["adaptive", "storm"])
@pytest.mark.parametrize("dataset", [False, True])
def test_the_batch_grows_to_the_exact_problem(rules, dataset):
    problem = Linear()
    data = problem.inputs, problem.targets
    sampler = DatasetSampler(TensorDataset(*data)) if dataset else TensorSampler(*data)
    optimizer = TRSQP([problem.x], sampler=sampler, rules=rules, radius=4, batch_size=8)
    sizes = [report.batch_size for report in solve(optimizer, problem.closure, 300)]
    assert optimizer.converged and sizes[0] < 16 and sizes[-1] == 2000
    close(problem.x, problem.solution)


def test_auto_moves_from_the_cheap_model_to_hessian_products():
    problem = Linear(40)
    optimizer = TRSQP(
        [problem.x], sampler=TensorSampler(problem.inputs, problem.targets), batch_size=16
    )
    models = [report.hessian for report in solve(optimizer, problem.closure, 300)]
    assert optimizer.converged and models[0] == "diagonal" and models[-1] == "exact"


@pytest.mark.parametrize("hessian", ["auto", *long("exact")])
@pytest.mark.long
def test_a_users_own_loop_nears_the_solution_of_all_the_data(hessian):
    problem = Linear()
    optimizer, sampler = (
        TRSQP([problem.x], hessian=hessian),
        TensorSampler(problem.inputs, problem.targets),
    )
    for _ in range(1000):
        batch = sampler(32)
        optimizer.step(lambda batch=batch: problem.closure(batch))
        assert not optimizer.converged
    assert optimizer.report.hessian == {"auto": "diagonal", "exact": "exact"}[hessian]
    assert optimizer.report.batch_size == 32
    assert (problem.x - problem.solution).norm() < 0.2  # one batch's own solution is about 0.9 away


def test_hessian_products_return_when_the_batches_stop_changing():
    run = Run("own loop").advance(20)
    assert run.optimizer.report.hessian == "diagonal"
    run.regime = "exact"
    assert run.advance(6).optimizer.report.hessian == "exact"


@pytest.mark.parametrize("sampled", [False, True])
def test_one_lucky_batch_is_not_convergence(sampled):
    x, targets = variable(1.0), iter([1.0, 1.0 if sampled else 2.0, *[3.0, -3.0] * 50])
    optimizer = TRSQP([x], sampler=(lambda _: next(targets)) if sampled else None)
    for _ in range(10):
        target = next(targets) if not sampled else None
        optimizer.step(lambda batch=target: (x - batch).square().sum())
        assert not optimizer.converged


def test_an_endless_sampler_converges_to_a_stated_tolerance():
    x = variable(2.0, 2.0)
    optimizer = TRSQP([x], sampler=lambda n: torch.randn(2) / n**0.5, tolerance=1e-2)
    solve(optimizer, lambda noise: ((1 + noise) @ x, x @ x - 2), 300)
    assert optimizer.converged
    close(x, [-1, -1], 1e-2)


def test_the_batch_stays_under_its_cap():
    problem = Linear()
    optimizer = TRSQP(
        [problem.x], sampler=TensorSampler(problem.inputs, problem.targets), max_batch_size=300
    )
    assert max(report.batch_size for report in solve(optimizer, problem.closure, 150)) == 300
    assert (problem.x - problem.solution).norm() < 0.1


@pytest.mark.parametrize("hessian", [*long("exact"), "gauss-newton", "diagonal"])
@pytest.mark.parametrize("cause", ["option", "budget", "out of memory"])
def test_chunks_give_the_same_result(hessian, cause, monkeypatch):
    def train(chunked):
        torch.manual_seed(0)
        model, data, seen = (
            nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)),
            regression(),
            [],
        )

        def closure(batch):
            if chunked and cause == "out of memory" and len(batch[0]) > 40:
                raise torch.OutOfMemoryError
            seen.append(len(batch[0]))
            return MeanSquare(model(batch[0]) - batch[1]), unit_rows(model[2])

        if chunked and cause == "budget":
            monkeypatch.setattr(batch_size, "GRAPH_BYTES", 4000)
        size = 40 if chunked and cause == "option" else None
        optimizer = TRSQP(
            model.parameters(),
            sampler=TensorSampler(*data),
            batch_size=120,
            max_batch_size=200,
            hessian=hessian,
            chunk_size=size,
        )
        told = any("too large" in str(report.events) for report in solve(optimizer, closure, 5))
        assert told == (chunked and cause == "budget")
        return flat(model), seen[-4:]

    (whole, _), (pieces, sizes) = train(False), train(True)
    assert max(sizes) <= 40
    close(pieces, whole)


def test_coupled_constraints_stay_met_on_a_reused_factorisation():
    model, (inputs, targets) = (
        nn.Sequential(nn.Linear(3, 600), nn.Tanh(), nn.Linear(600, 2)),
        regression(),
    )
    mixing, start = torch.randn(12, 600), mse_loss(model(inputs), targets).item()

    def closure(batch):
        return mse_loss(model(batch[0]), batch[1]), mixing @ model[0].weight.square().sum(1) - 1

    optimizer = TRSQP(model.parameters(), sampler=TensorSampler(inputs, targets), batch_size=8)
    history = solve(optimizer, closure, 40)
    assert optimizer.state_dict()["trsqp"]["state"]["jacobian"]["gram"]["inverse"].shape == (12, 12)
    assert max(report.violation for report in history[15:]) < 1e-10
    assert mse_loss(model(inputs), targets) < start


@pytest.mark.parametrize("options", [{"hessian": "diagonal"}, {"solver": "sqp"}])
def test_a_start_that_is_just_infeasible_trains_as_a_feasible_one_does(options):
    def train(violation):
        run = Run("network", **options)
        rows = run.model[1].weight.data
        rows *= (1 + violation) ** 0.5 / rows.norm(dim=1, keepdim=True)
        return solve(run.optimizer, run.closure, 6)

    feasible, just_off = train(0.0), train(1e-9)
    assert all(report.accepted for report in just_off) and just_off[-1].violation < 1e-11
    assert just_off[-1].loss == pytest.approx(feasible[-1].loss, rel=0.02)


def test_samplers_deal_each_row_once_an_epoch():
    sampler = TensorSampler(torch.arange(12), 2 * torch.arange(12))
    batches = [sampler(4) for _ in range(3)]
    assert sorted(torch.cat([rows for rows, _ in batches]).tolist()) == list(range(12))
    assert all(torch.equal(doubles, 2 * rows) for rows, doubles in batches)
    assert sampler(99)[0].tolist() == list(range(12))
    assert sorted(DatasetSampler(["a", "b"], collate_fn="".join)(2)) == ["a", "b"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TensorSampler(), "one or more tensors"),
        (lambda: TensorSampler(torch.zeros(2), torch.zeros(3)), "same length"),
        (lambda: TensorSampler(torch.zeros(0)), "no rows"),
        (lambda: TensorSampler(torch.zeros(2))(0), "at least one row"),
        (lambda: DatasetSampler(iter([])), "map-style"),
    ],
)
def test_bad_samplers_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
