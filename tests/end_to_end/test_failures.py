"""Every failure is named, and loses nothing."""

import itertools

import pytest
import torch
from torch import nn

from torch_trsqp import TRSQP, TensorSampler
from torch_trsqp.formulation.review import Formulation, Reformulation, Review
from torch_trsqp.runtime.change import Change

from ..support import Run, assert_identical, variable


def calls_backward(run):
    loss, rows = run.closure()
    loss.backward()
    return loss, rows


def under_no_grad(run):
    with torch.no_grad():
        return run.closure()


def changes_shape(run, calls=itertools.count()):  # noqa: B008
    return run.closure()[0], run.model[0].bias[: 1 + next(calls) % 2]


def weights(run):
    return run.model[0].weight


BAD_CLOSURES = {
    "called backward": calls_backward,
    "loss is a NoneType": lambda run: None,
    "loss is a float": lambda run: run.closure()[0].item(),
    "loss is a dict": lambda run: {"loss": run.closure()[0]},
    "returned 4 items": lambda run: (*run.closure(), None, None),
    "loss has shape": weights,
    "loss has dtype": lambda run: weights(run).sum() * 1j,
    r"equalities\[1\] is a float": lambda run: (run.closure()[0], [weights(run), 1.0]),
    "dtype torch.bool": lambda run: (run.closure()[0], None, weights(run) > 0),
    "inequality is complex": lambda run: (run.closure()[0], None, weights(run) * 1j),
    "Cut off from the graph: the loss": under_no_grad,
    "the loss does not depend": lambda run: variable(1.0).sum(),
    r"equalities\['b'\] does not": lambda run: (
        run.closure()[0],
        {"a": weights(run), "b": weights(run).detach()},
    ),
    "the loss is not finite": lambda run: run.closure()[0] / 0,
    "inequalities/odd is not finite": lambda run: (
        *run.closure(),
        {"odd": weights(run) * torch.nan},
    ),
    r"gradient of equalities\['root'\]": lambda run: (
        run.closure()[0],
        {"a": weights(run), "root": (0 * weights(run)).sqrt()},
    ),
    "gradient of the loss": lambda run: ((0 * weights(run)).sqrt().sum(), run.closure()[1]),
    "changed shape": changes_shape,
}


@pytest.mark.parametrize("message", BAD_CLOSURES)
@pytest.mark.parametrize("regime", ["exact", "dropout", "network"])
def test_a_bad_closure_is_named_and_changes_nothing(message, regime):
    run = Run(regime).advance(3)
    before = run.snapshot()
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        run.optimizer.step(lambda: BAD_CLOSURES[message](run))
    assert_identical(run.snapshot(), before)
    assert all(parameter.grad is None for parameter in run.model.parameters())


@pytest.mark.parametrize("stale", ["loss", "constraints", "outputs"])
def test_stale_tensors_are_named(stale):
    run = Run("exact").advance(1)
    (loss, rows), outputs, before = run.closure(), run.model(run.data[0]), run.snapshot()
    closures = {
        "loss": lambda: loss,
        "constraints": lambda: (run.closure()[0], rows),
        "outputs": lambda: outputs.square().mean(),
    }
    with pytest.raises(ValueError, match="stale.*into the closure"):
        run.optimizer.step(closures[stale])
    assert_identical(run.snapshot(), before)


@pytest.mark.parametrize("closure", [None, torch.ones(())])
def test_no_closure(closure):
    with pytest.raises(TypeError, match="needs a closure"):
        TRSQP([variable(1.0)]).step(closure)


@pytest.mark.parametrize("regime", Run.cases())
@pytest.mark.quick(3)
def test_an_exception_at_any_call_resumes_to_the_unbroken_result(regime):
    expected, run, failures = Run(regime).advance(4).snapshot(), Run(regime), 0
    for _ in range(4):
        before = run.snapshot()
        for fatal in itertools.count():  # each call of the step fails in its turn
            calls = itertools.count()

            def closure(*batch, calls=calls, fatal=fatal):
                result = run.closure(*batch)
                if next(calls) == fatal:
                    raise KeyboardInterrupt if fatal % 2 else ZeroDivisionError
                return result

            try:
                run.optimizer.step(closure)
                break
            except (KeyboardInterrupt, ZeroDivisionError):
                assert_identical(run.snapshot(), before)
                failures += 1
        assert next(calls) <= fatal  # no exception was swallowed
    assert_identical(run.snapshot(), expected)
    assert failures >= 6


@pytest.mark.parametrize(
    "options",
    [
        {"lr": -1},
        {"lr": "big"},
        {"lr": float("nan")},
        {"radius": 0},
        {"order": 3},
        {"order": True},
        {"rules": "fast"},
        {"hessian": "bfgs"},
        {"method": "penalty"},
        {"solver": "storm"},
        {"solver": "sqp", "rules": "storm"},
        {"solver": "projected", "hessian": "exact"},
        {"solver": "projected", "method": "stabilized"},
        {"solver": "subsampled", "method": "composite"},
        {"tolerance": -1e-3},
        {"seed": 0.5},
        {"sampler": [1, 2]},
        {"batch_size": 8},
        {"batch_size": 0, "sampler": abs},
        {"max_batch_size": 2.5, "sampler": abs},
        {"batch_size": 8, "max_batch_size": 4, "sampler": abs},
        {"process_group": "gloo"},
        {"constants": {"eta": 0.1}},
        {"constants": {"zeta": 0.1}, "rules": "storm"},
        {"method": "stabilized", "rules": "storm"},
        {"hessian": "sr1", "rules": "storm"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        TRSQP([variable(1.0)], **options)


def test_a_constant_out_of_its_range_is_named():
    with pytest.raises(ValueError, match="gamma must be above 1"):
        TRSQP([variable(1.0)], rules="storm", constants={"gamma": 0.5})


@pytest.mark.parametrize(
    ("key", "value"), [("weight_decay", -0.1), ("lr", -0.1), ("momentum", 0.9)]
)
def test_bad_group_options_are_refused(key, value):
    x, y = variable(1.0), variable(1.0)
    with pytest.raises(ValueError, match=key):
        TRSQP([{"params": [x]}, {"params": [y], key: value}])
    optimizer = TRSQP([x])
    with pytest.raises(ValueError, match=key):
        optimizer.add_param_group({"params": [y], key: value})
    optimizer.add_param_group({"params": [y]})
    optimizer.param_groups[1][key] = value
    with pytest.raises(ValueError, match=key):
        optimizer.step(lambda: x @ y)


def test_several_devices_and_nothing_to_train_are_refused():
    with pytest.raises(ValueError, match="several devices"):
        TRSQP([variable(1.0), torch.ones(1, device="meta", requires_grad=True)])
    with pytest.raises(ValueError, match="No parameter requires a gradient"):
        TRSQP([torch.ones(1)]).step(lambda: torch.ones(()))


@pytest.mark.parametrize(
    ("hessian", "message"), [("averaged", "limited to 1024"), ("gauss-newton", "MeanSquare")]
)
def test_a_model_that_does_not_suit_is_refused(hessian, message):
    layer = nn.Linear(1000, 1000)
    optimizer = TRSQP(
        layer.parameters(), hessian=hessian, sampler=TensorSampler(torch.ones(4, 1000))
    )
    with pytest.raises(ValueError, match=message):
        optimizer.step(lambda batch: layer(batch[0]).sum())


def test_endless_restarts_are_reported_with_their_reason(monkeypatch):
    def restless(review):
        return Reformulation(Formulation(), Change.SMOOTHING, "The smoothing has changed.")

    monkeypatch.setattr(Review, "before_call", restless)
    with pytest.raises(ValueError, match="began 33 times.*The smoothing has changed"):
        Run("exact").advance(1)
