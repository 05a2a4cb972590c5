"""Any hashable key names a constraint, and comes back as it was given."""

import enum
import io
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn

from torch_trsqp import TRSQP, log_step
from torch_trsqp.problem.keys import Keys

from ..support import close, solve, variable


@dataclass(frozen=True, repr=False)
class Nameless:
    number: int


Side = enum.Enum("Side", "LEFT RIGHT")
LAYERS, FUNCTIONS = (nn.Tanh(), nn.Tanh()), (lambda: 0, lambda: 1)
KEYS = {
    "numpy": lambda: list(np.arange(2)),
    "numpy strings": lambda: list(np.array(["a", "b"])),
    "enum": lambda: list(Side),
    "none and its name": lambda: [None, "None"],
    "bytes and sets": lambda: [b"a", frozenset({1})],
    "booleans": lambda: [False, True],
    "floats": lambda: [0.0, 1.0],
    "integers": lambda: [0, 1],
    "a number and its digits": lambda: [np.int64(1), "1"],
    "tuples": lambda: [(np.int64(0), Side.LEFT), (np.int64(0), Side.RIGHT)],
    "new objects that print alike": lambda: [Nameless(0), Nameless(1)],
    "new tensors": lambda: list(torch.arange(2)),
    "new rows": lambda: list(torch.eye(2)),
    "layers": lambda: LAYERS,
    "functions": lambda: FUNCTIONS,
}


@pytest.mark.parametrize("kind", [*KEYS, "parameters"])
def test_multipliers_come_under_the_given_keys(kind):
    parts = variable(5.0), variable(5.0)
    keys, optimizer, calls = KEYS.get(kind, lambda: parts), TRSQP(parts), [0]

    def closure():
        pairs = [(key, parts[n].sum() - n - 1) for n, key in enumerate(keys())]
        return sum(x @ x for x in parts) / 2, {"inner": dict(pairs[:: (-1) ** calls[0]])}

    for calls[0] in range(3):  # in either order
        solve(optimizer, closure)
        found = optimizer.multipliers["inner"]
        assert optimizer.converged and all(key in found for key in keys())
        close(torch.stack([found[key] for key in keys()]), [-1, -2])
        assert {type(key) for key in found} == set(map(type, keys()))

    torch.save(optimizer.state_dict(), file := io.BytesIO())
    optimizer = TRSQP(parts)
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert solve(optimizer, closure)[0].status == "converged"
    close(optimizer.multipliers["inner"][keys()[1]], -2)


def test_labels_are_those_of_released_checkpoints():
    keys = np.int64(3), torch.tensor(4), (Side.LEFT, 1), *LAYERS
    assert Keys().labels("c", keys) == ("3", 4, ("Side.LEFT", 1), "Tanh()", "Tanh() #4")


def test_keys_whose_tags_would_collide_are_logged_apart():
    class Writer(dict):
        def add_scalar(self, tag, value, step):
            self[tag] = value

    x, writer = variable(0.0, 0.0, 0.0, 0.0), Writer()
    optimizer = TRSQP([x])
    optimizer.step(
        lambda: (x @ x, {"a/b": x[0] - 1, "a": {"b": x[1] - 2}, 1: x[2] - 3, "1": x[3] - 4})
    )
    log_step(writer, optimizer)
    assert [value for tag, value in writer.items() if tag.startswith("violation/")] == [1, 2, 3, 4]
