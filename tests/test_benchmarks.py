"""The benchmarks' own judges, noise model and baselines."""

import numpy as np
import pytest
import torch

from benchmarks import cutest
from benchmarks.cutest_problems import Problem, names
from benchmarks.paper.problems import Gaussian, Saddle
from benchmarks.paper.runs import METHODS, Case, run


def test_the_collections_have_their_stated_sizes():
    assert (len(names("equality")), len(names("hs"))) == (74, 93)


@pytest.mark.parametrize("name", ["HS7", "HS56", "HS71", "HS100"])
def test_the_judge_fails_the_start_and_passes_the_end(name, device):
    assert not Problem(name).solved(Problem(name).start)
    assert cutest.solve(name, None, "TRSQP", 600, device)[::2] == (True, "converged")


def test_the_judge_fails_a_saddle_point():
    assert not Saddle().solved(np.array([1.0, 0.0])) and Saddle().solved(np.array([-1.0, 0.0]))


def test_the_gradient_noise_has_the_papers_covariance():
    problem, x = Gaussian(Saddle(), 4.0, np.zeros(2), 0), torch.zeros(2, requires_grad=True)
    gradients = [torch.autograd.grad(problem.closure(x, problem(4))[0], x)[0] for _ in range(2000)]
    assert torch.stack(gradients).T.cov().flatten().tolist() == pytest.approx([2, 1, 1, 2], abs=0.2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_every_method_solves_a_problem_with_little_noise_and_resumes(method, tmp_path, device):
    case = Case("HS42", 1e-8, "given", 0, method, 300)
    rows = run(case, tmp_path, None, device)
    assert rows[0, 1] > 1 and rows[-1, 1] <= 1e-4
    np.testing.assert_array_equal(run(case, tmp_path, None, "no such device"), rows)
