"""Guessing at branches and running loops ahead, here with the CPU as the device."""

import itertools

import pytest
import torch

from torch_trsqp.linalg.forecast import Forecast, WrongGuessError, ahead, guess
from torch_trsqp.linalg.transfer import Readout, later, positions


def test_queued_numbers_arrive_together_in_their_own_shapes_and_dtypes(device):
    sent = torch.rand(2, 3, dtype=torch.float32), torch.rand(4) < 0.5, torch.tensor(7)
    with Forecast().running(sent[0].device):
        readouts = [Readout(tensor.clone()) for tensor in sent] + [later(torch.tensor(0.1))]
        assert readouts[-1].numbers == [0.1]
    for tensor, readout in zip(sent, readouts, strict=False):
        assert readout.tensor.dtype == tensor.dtype and torch.equal(readout.tensor, tensor.cpu())
    assert positions(sent[1], int(sent[1].sum())).tolist() == sent[1].nonzero()[:, 0].tolist()


@pytest.mark.parametrize("fault", [None, ValueError])
def test_a_wrong_guess_ends_the_attempt_and_the_next_makes_none(fault, device):
    forecast, given = Forecast(), []

    def attempt(truth):
        with forecast.running(device):
            given.append(guess("branch", lambda: truth))
            if fault and given[-1] != truth:
                raise fault

    for _ in range(3):
        attempt("usual")
    with pytest.raises(WrongGuessError):
        attempt("rare")
    for truth in ["rare", "usual", "usual", "usual", "rare"]:  # trust now takes longer to earn
        attempt(truth)
    assert given == ["usual"] * 4 + ["rare", "usual", "usual", "usual", "rare"]


def test_a_loop_runs_as_far_ahead_as_it_lately_needed(device):
    def rounds_run(needed, like):
        rounds = itertools.count(1)
        with forecast.running(device):
            used = list(itertools.islice(ahead("loop", rounds, like), needed))
        assert used == list(range(1, needed + 1))
        return next(rounds) - 1

    forecast, small, huge = Forecast(), torch.empty(10), torch.empty(10**8, device="meta")
    assert [rounds_run(needed, small) for needed in (5, 2, 2, 2, 2)] == [5, 5, 5, 5, 2]
    assert rounds_run(1, huge) == 1
