"""Write the table of `solvers.md` from `select`, the function that makes the choice."""

import re
from pathlib import Path

import torch

from torch_trsqp import TRSQP
from torch_trsqp.driver.selection import Facts, Memory, select

PAGE = Path(__file__).with_name("solvers.md")
BLOCK = re.compile(r"(?<=solver_table.py -->\n).*?(?=<!-- end -->)", re.DOTALL)
SMALL = Facts(step=5, all_rows="the model is small", weights=100)
NETWORK = SMALL._replace(weights=100_000, network=True)
PROBLEMS = {
    "a large PINN": NETWORK._replace(all_rows=None, least_squares=True),
    "a small PINN": SMALL._replace(least_squares=True),
    "a network's first step": NETWORK._replace(step=0),
    "a network on minibatches": NETWORK._replace(noisy=True),
    "budgets from the batch": NETWORK._replace(noisy=True, relaxed=True),
    "a full batch": SMALL,
    "a small model on minibatches": SMALL._replace(noisy=True),
    "the same with a sampler": SMALL._replace(noisy=True, samples=512, can_grow=True),
}


def rendered() -> str:
    options = TRSQP([torch.zeros(1, requires_grad=True)])._options  # the defaults
    lines = ["| problem | solver | `hessian` | because |", "| --- | --- | --- | --- |"]
    for problem, facts in PROBLEMS.items():
        choice = select(options, facts, Memory())
        lines.append(f"| {problem} | {choice.solver} | {choice.hessian} | {choice.reason} |")
    return BLOCK.sub("\n".join(["", *lines, "", ""]), PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(rendered(), encoding="utf-8")
