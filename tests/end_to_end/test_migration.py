"""Checkpoints that the releases wrote. See `released_runs.py`."""

import copy
import pickle
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_flatten_with_path, tree_leaves

from ..released_runs import ALL_CASES, CASES, FURTHER_STEPS, PICKLED, go_on, load
from ..support import Run, assert_identical, close, flat, unit_rows

released = cache(load)
# Format 3 has no use for these: a shortcut's stored results, which each step now computes.
DROPPED = "separation']['scales", "separation']['radial"
# Nor for how samples' rows were recognised, the bound on their ρ, and their last values, which
# `multipliers` now holds.
RETIRED = tuple(f"['penalty']['{name}']" for name in ("by_sample", "firsts", "rows", "steered"))
# Their constraints from the batch now have multipliers of their own, so they take other steps.
ESTIMATED = "batch constraints", "network batch constraints", "absent rows"
PENALISED = "sample rows", "sample rows in chunks"
SIMPLE = ("network bounds",)  # which are now met by a projection


def each(names):
    return [(version, name) for version in names for name in names[version]]


def resumed(version, name):
    regime, options, _ = ALL_CASES[name]
    run, entry = Run(regime, **options), released(version)[name]
    run.model.load_state_dict(entry["weights"])
    run.optimizer.load_state_dict(entry["optimizer"])
    return run, entry


def assert_nothing_is_lost(old, new):
    """Every value of the old state is somewhere in the new one."""
    kept, state = tree_leaves(new["state"]), old["state"]
    tensors = [value for value in kept if isinstance(value, torch.Tensor)]
    factors = new["state"]["hessian"].get("kronecker", {})  # which are now in stacks
    tensors += [own for name in ("moments", "roots") for s in factors.get(name, ()) for own in s]
    others = [value for value in kept if not isinstance(value, torch.Tensor)]
    state = state | {"gram": state["gram"][:2]} if state.get("gram") else state  # then its expiry
    for path, value in tree_flatten_with_path(state)[0]:
        path = "".join(map(str, path))
        if any(name in path for name in RETIRED) or path.startswith("['rows']['slots']"):
            continue  # the multipliers, whose shapes are those slots, are compared whole
        if isinstance(value, torch.Tensor):
            alike = (torch.equal(value, tensor.to(value)) for tensor in tensors)
            assert any(name in path for name in DROPPED) or any(alike), path
        else:
            assert value in others, path
    assert (new["sampler"], new["shapes"]) == (old["sampler"], old["shapes"])
    assert new["options"] == old["options"] | {"solver": "auto"}
    assert (old["report"] or {}).items() <= (new["report"] or {}).items()


def loss_at(run, weights):
    torch.nn.utils.vector_to_parameters(weights, run.model.parameters())
    return run.closure()[0].item()


def assert_goes_on(run, version, name, entry):
    """Format 2 and the paper's rules go on as their release did. The others under today's rules.

    Subsampled runs now refresh at other steps, so they draw other rows to much the same loss.
    """
    start, expected = flat(run.model), entry["further"][-1]
    end = go_on(run)[-1]
    if not end.is_cpu:
        return  # the release's further steps used the CPU's random numbers
    replaced = name in ESTIMATED + PENALISED + SIMPLE and run.optimizer.report.solver == "projected"
    if replaced:
        assert unit_rows(run.model[-1]).abs().max() < 1e-10 and 0 < (end - start).norm() < 1
    elif name == "network orthogonal":  # whose steps now end at the nearest point
        close(end, expected, 0.01 * (expected - start).norm().item())
    elif version == 2 and run.optimizer.report.solver == "subsampled":
        assert not torch.equal(end, start) and loss_at(run, end) < 1.5 * loss_at(run, expected)
    elif version == 2 or name.startswith("storm"):
        close(end, expected, 1e-6 * (expected - start).norm().item() + 1e-10)
    else:  # but much the same way
        assert (end - expected).norm() <= (expected - start).norm()


@pytest.mark.parametrize(("version", "name"), each(CASES))
@pytest.mark.quick(31)
def test_every_regime_loads_whole_and_goes_on(version, name):
    run, entry = resumed(version, name)
    old, new = entry["optimizer"]["trsqp"], run.optimizer.state_dict()["trsqp"]
    assert (old["format"], new["format"]) == (version, 3)
    assert_nothing_is_lost(old, new)
    assert_identical(run.optimizer.multipliers, entry["multipliers"])
    assert_goes_on(run, version, name, entry)
    assert run.optimizer.report.step == ALL_CASES[name][2] + FURTHER_STEPS


@pytest.mark.parametrize("name", ESTIMATED)
def test_under_the_sqp_solver_estimated_rows_go_on_as_they_did(name):
    run, entry = resumed(2, name)
    saved = run.optimizer.state_dict()
    saved["trsqp"]["options"]["solver"] = "sqp"
    run.optimizer.load_state_dict(saved)
    assert_goes_on(run, 2, name, entry)
    assert run.optimizer.report.solver == "sqp"


def test_an_estimated_rows_multiplier_goes_on_when_it_is_relaxed():
    run, entry = resumed(2, "network batch constraints")
    saved = run.optimizer.state_dict()
    saved["trsqp"]["state"]["constraints"]["multipliers"][-1] = 50.0
    run.optimizer.load_state_dict(saved)
    means = run.advance(1).optimizer.state_dict()["trsqp"]["state"]["relaxation"]["means"]
    assert means["integral"] == pytest.approx([50], rel=0.1)


def test_a_penalty_on_samples_goes_on():
    run, entry = resumed(2, "sample rows")
    (old,) = entry["optimizer"]["trsqp"]["state"]["adaptive"]["penalty"]["weights"].values()
    rows = run.closure()[2].detach()
    close(run.advance(1).optimizer.multipliers[1], old * rows.relu() / len(rows))


@pytest.mark.parametrize(("version", "name"), each(PICKLED))
def test_an_optimizer_that_a_release_pickled_goes_on_too(version, name):
    run, entry = Run(name), released(version)[name]
    run.model, run.optimizer = pickle.loads(bytes.fromhex(entry["pickled"]))
    assert_nothing_is_lost(entry["optimizer"]["trsqp"], run.optimizer.state_dict()["trsqp"])
    assert_goes_on(run, version, name, entry)


@pytest.mark.parametrize(
    ("name", "solver"),
    [("storm", "storm"), ("exact", "sqp"), ("network", "projected"), ("subsampled", "subsampled")],
)
def test_an_old_report_names_its_solver_and_the_next_step_announces_no_switch(name, solver):
    run, _ = resumed(2, name)
    assert run.optimizer.report.solver == solver
    assert not any(event.startswith("Solver") for event in run.advance(1).optimizer.report.events)


def test_a_closure_that_did_not_repeat_keeps_its_diagonal_model():
    run, entry = resumed(2, "network")
    saved = copy.deepcopy(entry["optimizer"])
    saved["trsqp"]["state"]["adaptive"]["model_choice"]["unrepeatable"] = True
    run.optimizer.load_state_dict(saved)
    assert run.advance(1).optimizer.report.hessian == "diagonal"


def test_a_reused_factorisation_keeps_its_expiry():
    run, entry = resumed(1, "many norms")
    old = entry["optimizer"]["trsqp"]["state"]
    new = run.optimizer.state_dict()["trsqp"]["state"]["jacobian"]
    assert new["gram"]["trusted"] and old["step"] + new["uses"] == old["gram"][2]


def test_the_first_releases_own_fixture_loads_whole():
    weights, saved = torch.load(
        Path(__file__).parents[1] / "fixtures/format_1.pt", weights_only=True
    )
    run = Run("sampler")
    run.model.load_state_dict(weights)
    run.optimizer.load_state_dict(saved)
    assert_nothing_is_lost(saved["trsqp"], run.optimizer.state_dict()["trsqp"])
    assert run.advance(1).optimizer.report.step == 11 and run.optimizer.report.violation < 1e-11


@pytest.mark.parametrize("version", CASES)
def test_loading_leaves_the_checkpoint_as_it_was(version):
    saved = copy.deepcopy(released(version)["batch constraints"]["optimizer"])
    run, entry = resumed(version, "batch constraints")
    run.advance(3)
    assert_identical(entry["optimizer"], saved)


def test_a_part_or_field_that_a_checkpoint_lacks_starts_afresh():
    saved, run = Run("own loop").advance(5).optimizer.state_dict(), Run("own loop")
    del saved["trsqp"]["state"]["refusals"], saved["trsqp"]["state"]["noise_radius"]["trend"]
    run.optimizer.load_state_dict(saved)
    state = run.optimizer.state_dict()["trsqp"]["state"]
    assert state["refusals"] == {"count": 0} and state["noise_radius"]["trend"] == 0
    assert state["noise_radius"]["length"] == saved["trsqp"]["state"]["noise_radius"]["length"]


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("spoil", ["radius", "all", "unknown"])
def test_a_damaged_checkpoint_is_refused_and_changes_nothing(version, spoil):
    run, entry = resumed(min(version, 2), "sampler")
    saved = copy.deepcopy(entry["optimizer"]) if version < 3 else run.optimizer.state_dict()
    state = saved["trsqp"]["state"]
    if spoil == "all":
        state.clear()
    elif spoil == "radius":
        state.pop("radius") if version < 3 else state.update(trust_radius=None)
    else:
        saved["trsqp"]["options"]["momentum"] = 0.9
    before = run.advance(1).snapshot()
    with pytest.raises(ValueError, match="damaged"):
        run.optimizer.load_state_dict(saved)
    assert_identical(run.snapshot(), before)
