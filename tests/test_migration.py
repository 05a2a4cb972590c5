"""Checkpoints that the release with format 1 wrote. See `released_runs.py`."""

import copy
import pickle
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

from .released_runs import ALL_CASES, FURTHER_STEPS, go_on, load
from .released_runs import CASES as BY_FORMAT
from .support import Run, assert_identical, close

CASES = {name: ALL_CASES[name] for name in BY_FORMAT[1]}
STORM = [name for name in CASES if name.startswith("storm")]


@cache
def released():
    return load(1)


def resumed(name):
    regime, options, _ = CASES[name]
    run, entry = Run(regime, **options), released()[name]
    run.model.load_state_dict(entry["weights"])
    run.optimizer.load_state_dict(entry["optimizer"])
    return run, entry


def on_cpu_only(device):
    if device.type != "cpu":
        pytest.skip("the release's further steps used the CPU's random numbers")


def assert_nothing_is_lost(old, new):
    """Every value of the flat record is somewhere among the parts."""
    kept = tree_leaves(new["state"])
    tensors = [value for value in kept if isinstance(value, torch.Tensor)]
    others = [value for value in kept if not isinstance(value, torch.Tensor)]
    for field, entry in old["state"].items():
        for value in tree_leaves(entry[:2] if field == "gram" and entry else entry):
            if isinstance(value, torch.Tensor):
                assert any(torch.equal(value, tensor.to(value)) for tensor in tensors), field
            else:
                assert value in others, field
    for part in ("options", "sampler", "shapes"):
        assert new[part] == old[part]
    assert (old["report"] or {}).items() <= (new["report"] or {}).items()


@pytest.mark.parametrize("name", CASES)
def test_every_regime_loads_whole_and_goes_on(name):
    run, entry = resumed(name)
    old, new = entry["optimizer"]["trsqp"], run.optimizer.state_dict()["trsqp"]
    assert (old["format"], new["format"]) == (1, 2)
    assert_nothing_is_lost(old, new)
    assert_identical(run.optimizer.multipliers, entry["multipliers"])
    before, after = old["state"], new["state"]
    assert after["radius"]["whole"] == before["radius"]
    assert after["radius"]["noise"] == before["noise_radius"]
    assert after["batch"]["size"] == before["batch_size"]
    if name not in STORM:
        average = {"steps": before["averaged_steps"], "mean": before["mean_gradient"]}
        assert_identical(after["adaptive"]["average"], average)
    assert go_on(run).isfinite().all()
    assert run.optimizer.report.step == before["step"] + FURTHER_STEPS


@pytest.mark.parametrize("name", STORM)
def test_storm_goes_on_as_the_release_did(name, device):
    on_cpu_only(device)
    run, entry = resumed(name)
    close(go_on(run), entry["further"], atol=1e-10)  # another CPU may round differently


def test_a_reused_factorisation_keeps_its_expiry():
    run, entry = resumed("many norms")
    old = entry["optimizer"]["trsqp"]["state"]
    new = run.optimizer.state_dict()["trsqp"]["state"]["jacobian"]
    assert new["gram"]["trusted"] and old["step"] + new["uses"] == old["gram"][2]


def test_an_optimizer_that_the_release_pickled_goes_on_too(device):
    on_cpu_only(device)
    run, entry = Run("storm"), released()["storm"]
    run.model, run.optimizer = pickle.loads(bytes.fromhex(entry["pickled"]))
    close(go_on(run), entry["further"], atol=1e-10)


def test_the_releases_own_fixture_loads_whole():
    weights, saved = torch.load(Path(__file__).parent / "fixtures/format_1.pt", weights_only=True)
    run = Run("sampler")
    run.model.load_state_dict(weights)
    run.optimizer.load_state_dict(saved)
    assert_nothing_is_lost(saved["trsqp"], run.optimizer.state_dict()["trsqp"])
    assert run.advance(1).optimizer.report.step == 11 and run.optimizer.report.violation < 1e-11


def test_loading_leaves_the_checkpoint_as_it_was():
    saved = copy.deepcopy(released()["batch constraints"]["optimizer"])
    run, entry = resumed("batch constraints")
    run.advance(3)
    assert_identical(entry["optimizer"], saved)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("spoil", [lambda state: state.pop("radius"), dict.clear])
def test_a_damaged_checkpoint_is_refused_and_changes_nothing(version, spoil):
    run, entry = resumed("sampler")
    saved = copy.deepcopy(entry["optimizer"]) if version == 1 else run.optimizer.state_dict()
    spoil(saved["trsqp"]["state"])
    before = run.advance(1).snapshot()
    with pytest.raises(ValueError, match="damaged"):
        run.optimizer.load_state_dict(saved)
    assert_identical(run.snapshot(), before)
