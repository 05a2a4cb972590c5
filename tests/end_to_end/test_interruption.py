"""Ctrl-C at any line of a step leaves the state before it, or the state after it."""

import copy
import gc
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import torch

import torch_trsqp
from torch_trsqp.autodiff.per_point import EVALUATOR
from torch_trsqp.runtime.internals import global_forward_hooks

from ..support import Run, assert_identical

PACKAGE = str(Path(torch_trsqp.__file__).parent)
# Those that change something outside the step, and put it back.
GUARDS = "cleanup.py", "loop.py", "optimizer.py", "replay.py", "modes.py", "frameworks.py"


def traced_step(run, fatal=None):
    """The package's lines that the step runs. It is interrupted at the number `fatal`."""
    lines = []

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            lines.append((Path(frame.f_code.co_filename).name, frame.f_lineno))
            if len(lines) - 1 == fatal:
                raise KeyboardInterrupt
        return trace

    outer = sys.gettrace()
    sys.settrace(trace)
    try:
        run.advance(1)
    finally:
        sys.settrace(outer)
    return lines


def everything(run):
    switches = torch.is_grad_enabled(), torch.backends.cuda.flash_sdp_enabled(), EVALUATOR.get()
    patched = ["forward" in vars(module) for module in run.model.modules()]
    gradients = [parameter.grad for parameter in run.model.parameters()]
    return run.snapshot(), switches, len(global_forward_hooks()), patched, gradients


def check_interruptions(regime, choose):
    run = Run(regime).advance(2)
    for parameter in run.model.parameters():
        parameter.grad = torch.ones_like(parameter)
    before = everything(run)

    def rewind():
        weights, saved, generator = copy.deepcopy(before[0])
        run.model.load_state_dict(weights), run.optimizer.load_state_dict(saved)
        torch.set_rng_state(generator)

    rewind(), run.advance(1), rewind()  # which fills the caches
    places = defaultdict(list)
    for number, line in enumerate(traced_step(run)):
        places[line].append(number)
    after, outcomes = everything(run), set()
    for fatal in choose(places):
        rewind()
        with pytest.raises(KeyboardInterrupt) as caught, torch.no_grad():
            traced_step(run, fatal)
        outcomes.add(done := run.optimizer.report.step == 3)
        assert_identical(everything(run), after if done else before)
        if not done and fatal % 8 == 0:
            run.advance(1)
            del caught  # a suspended `with` block ends only now, as it would in a notebook
            gc.collect(1)
            assert_identical(everything(run), after)
    assert outcomes == {False, True}


def test_ctrl_c_where_a_step_cleans_up():
    def last_visits(places):
        return [numbers[-1] for (file, _), numbers in places.items() if file in GUARDS]

    check_interruptions("network budgets", last_visits)


@pytest.mark.long
@pytest.mark.parametrize("regime", ["dropout", "network budgets", "storm", "subsampled"])
def test_ctrl_c_at_each_line(regime):
    check_interruptions(regime, lambda places: [numbers[-1] for numbers in places.values()])
