"""One timed run on one problem of DeepXDE's gallery, through `model.train`."""

import math
import time
from typing import NamedTuple

import deepxde as dde
import torch

import torch_trsqp

from .gallery_problems import GALLERY, Exhibit

RECIPE, ADAPTER = "DeepXDE", "TRSQP"
DTYPES = "float32", "float64"
NEVER = 10**9  # iterations: the clock ends a run, and nothing is displayed before that
LBFGS_CHUNK = 25  # iterations between looks at the clock. DeepXDE's own 1,000 would overrun it.


class Case(NamedTuple):
    problem: str
    solver: str
    dtype: str
    seed: int
    seconds: float


class Clock(dde.callbacks.Callback):
    """Times the iterations, and stops at a final status or before one that would pass `limit`."""

    def __init__(self) -> None:
        super().__init__()
        self.spent, self.limit, self._began = 0.0, math.inf, 0.0

    def on_epoch_begin(self) -> None:
        self._began = time.perf_counter()

    def on_epoch_end(self) -> None:
        took = time.perf_counter() - self._began
        self.spent += took
        report = getattr(self.model.opt, "report", None)
        ended = report is not None and report.status is not torch_trsqp.Status.RUNNING
        self.model.stop_training |= ended or self.spent + took > self.limit

    def train(self, model: dde.Model, iterations: int | None, limit: float) -> None:
        self.limit = limit
        model.train(iterations, display_every=NEVER, callbacks=[self], verbose=0)


def build(problem: str, dtype: str, seed: int) -> tuple[Exhibit, dde.Model]:
    getattr(dde.config.real, f"set_{dtype}")()  # as `set_default_float`, without its printing
    torch.set_default_dtype(getattr(torch, dtype))
    dde.config.set_random_seed(seed)
    exhibit = GALLERY[problem]()
    return exhibit, dde.Model(exhibit.data, exhibit.net)


def follow_recipe(exhibit: Exhibit, model: dde.Model, clock: Clock, seconds: float) -> None:
    """Where L-BFGS follows, Adam leaves it half of the time."""
    recipe = exhibit.recipe
    shared = {
        "loss_weights": recipe.loss_weights,
        "external_trainable_variables": list(exhibit.unknowns),
        "verbose": 0,
    }
    model.compile("adam", recipe.lr, **shared)
    clock.train(model, recipe.iterations, seconds / 2 if recipe.lbfgs else seconds)
    if recipe.lbfgs:
        dde.optimizers.LBFGS_options["iter_per_step"] = LBFGS_CHUNK
        model.compile("L-BFGS", **shared)
        clock.train(model, None, seconds)


def run(case: Case) -> dict[str, float]:
    (exhibit, model), clock = build(case.problem, case.dtype, case.seed), Clock()
    if case.solver == RECIPE:
        follow_recipe(exhibit, model, clock, case.seconds)
    else:
        torch_trsqp.deepxde.compile(model, None, list(exhibit.unknowns), verbose=0)
        clock.train(model, NEVER, case.seconds)
    return {"error": exhibit.error(model), "seconds": clock.spent, "steps": model.train_state.step}


def duel(problem: str, seed: int, seconds: float) -> list[dict[str, float]]:
    """The recipe in the better precision, and then TRSQP for no longer than that took."""
    recipes = [run(Case(problem, RECIPE, dtype, seed, seconds)) for dtype in DTYPES]
    best = min(recipes, key=lambda found: (math.isnan(found["error"]), found["error"]))
    limit = min(seconds, math.floor(best["seconds"] * 10) / 10)
    return [best, run(Case(problem, ADAPTER, "float64", seed, limit))]
