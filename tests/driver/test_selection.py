"""`select`, on made-up facts."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_trsqp.driver.selection import Facts, Memory, select
from torch_trsqp.options import FIXED, Options
from torch_trsqp.steps.choices import ModelChoice

SMALL = Facts(step=5, all_rows="it has few points", weights=10)
NETWORK = SMALL._replace(weights=5000, network=True, noisy=True)
PINN = SMALL._replace(least_squares=True)


def options(order=2, rules="adaptive", hessian="auto", method="auto", solver="auto"):
    return Options(None, order, rules, hessian, method, None, None, None, None, None, solver)


@pytest.mark.parametrize(
    ("facts", "memory", "given", "expected", "reason"),
    [
        (SMALL, Memory(), {}, "sqp, exact, ratio", "no noise"),
        (SMALL, Memory(), {"rules": "storm"}, "storm, exact, ratio", "rules"),
        (SMALL, Memory(), {"rules": "storm", "order": 1}, "storm, identity, ratio", "rules"),
        (SMALL._replace(noisy=True, samples=39), Memory(), {}, "sqp, diagonal, average", "noisy"),
        (
            SMALL._replace(noisy=True, samples=40),
            Memory(),
            {},
            "sqp, exact, next batch",
            "4 samples",
        ),
        (SMALL._replace(half_precision=True), Memory(), {}, "sqp, diagonal, average", "half"),
        (
            SMALL._replace(noisy=True, relaxed=True),
            Memory(),
            {},
            "projected, kronecker, probe",
            "terms of the loss",
        ),
        (SMALL, Memory(ModelChoice(rough_until=6)), {}, "sqp, diagonal, average", "kinks"),
        (SMALL, Memory(ModelChoice(rough_until=5)), {}, "sqp, exact, ratio", "no noise"),
        (PINN, Memory(), {}, "sqp, gauss-newton, ratio", "few points"),
        (PINN, Memory(ModelChoice(prefer_exact=True)), {}, "sqp, exact, ratio", "Gauss-Newton"),
        (
            PINN._replace(noisy=True, can_grow=True),
            Memory(),
            {},
            "sqp, gauss-newton, fresh batch",
            "MeanSquare",
        ),
        (Facts(0, None), Memory(), {}, "subsampled, gauss-newton, ratio", "many points"),
        (NETWORK, Memory(), {}, "projected, kronecker, probe", "noisy"),
        (NETWORK._replace(noisy=False), Memory(), {}, "sqp, exact, ratio", "no noise"),
        (
            NETWORK._replace(noisy=False, step=0),
            Memory(),
            {},
            "projected, kronecker, probe",
            "presumes",
        ),
        (
            NETWORK._replace(noisy=False, step=0, whole=True),
            Memory(),
            {},
            "sqp, exact, ratio",
            "no noise",
        ),
        (NETWORK._replace(jitters=True), Memory(), {}, "sqp, diagonal, average", "repeat"),
        (NETWORK._replace(estimated=True), Memory(), {}, "sqp, kronecker, probe", "from the batch"),
        (NETWORK._replace(moves=False), Memory(), {}, "sqp, kronecker, probe", "lr is zero"),
        (NETWORK, Memory(stabilized=True), {}, "sqp, kronecker, probe", "stabilized"),
        (NETWORK, Memory(), {"method": "stabilized"}, "sqp, kronecker, probe", "stabilized"),
        (NETWORK, Memory(stationary=True), {}, "sqp, kronecker, probe", "at its end"),
        (NETWORK, Memory(unprojected="it failed"), {}, "sqp, kronecker, probe", "it failed"),
        (NETWORK, Memory(), {"hessian": "sr1"}, "sqp, sr1, next batch", "was given"),
        (NETWORK, Memory(), {"solver": "sqp"}, "sqp, kronecker, probe", "was given"),
        (
            SMALL,
            Memory(stationary=True),
            {"solver": "projected"},
            "projected, kronecker, probe",
            "was given",
        ),
    ],
)
def test_the_choice_and_its_reason(facts, memory, given, expected, reason):
    choice = select(options(**given), facts, memory)
    assert ", ".join(choice[:3]) == expected and reason in choice.reason


reasons, counts = st.none() | st.just("of this obstacle"), st.integers(0, 3)
any_facts = st.builds(
    Facts,
    counts,
    reasons,
    **{n: st.booleans() if type(v) is bool else counts for n, v in Facts._field_defaults.items()},
)
any_memory = st.builds(
    Memory, st.builds(ModelChoice, st.booleans(), counts), st.booleans(), st.booleans(), reasons
)


@given(st.sampled_from(["sqp", *FIXED]), any_facts, any_memory)
def test_a_solver_that_is_given_runs_or_says_why_it_cannot(solver, facts, memory):
    try:
        assert select(options(solver=solver), facts, memory).solver == solver
    except ValueError as error:
        assert solver != "sqp" and ("sharded" if facts.sharded else "solver='auto'") in str(error)
        assert "of this obstacle" in str(error) or facts.estimated


@given(any_facts, any_memory)
def test_a_solver_that_has_declined_is_not_chosen_again(facts, memory):
    facts, memory = facts._replace(all_rows="no"), memory._replace(unprojected="no")
    assert select(options(), facts, memory).solver == "sqp"
