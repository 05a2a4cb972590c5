"""Every code block of the manual runs as it is written. A page's blocks share their names."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from benchmarks.sources import ROOT
from tests import ranks

from .manual import PAGES, blocks, first_example

TORCHRUN = "# torchrun"  # begins a block that is a program of its own


def readme(own, printed):
    assert len(first_example("README.md").splitlines()) < 15
    assert own.opt.report.violation < 1e-5 and own.opt.report.loss < 0.05


def pinn(own, printed):
    assert float(re.search(r"largest error: (\S+)", printed)[1]) < 1e-3
    assert (own.u - own.exact(own.test)).abs().max() < 0.01 and own.physics == {"rate": 2}
    assert own.reaction(own.model, own.test).abs().max() < 0.05 and abs(own.k - 0.1) < 0.005


def inequalities(own, printed):
    assert 0.37 < own.rate < 0.41 and 1.8 < own.largest < 2.3
    assert 0.04 < own.gaps(own.model(own.x).sigmoid(), own.groups).max() < 0.055


def weights(own, printed):
    assert own.least == 0 and own.spent <= 20
    assert own.opt.report.loss < 0.02 and own.opt.report.violation < 1e-5


def large_models(own, printed):
    assert abs(own.excess) < 0.005 and own.opt.report.violation < 1e-5


def small_problems(own, printed):
    assert own.x.tolist() == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-6)


def minibatch(own, printed):
    assert (own.model(own.inputs).argmax(1) == own.labels).float().mean() > 0.95
    assert own.opt.report.violation < 1e-5


def solvers(own, printed):
    assert "Solver 'sqp' with hessian 'diagonal'" in printed


def interface(own, printed):
    assert own.resumed.converged and own.resumed.report.step > 2


def deepxde(own, printed):
    assert own.model.predict([[0.0]]).item() == pytest.approx(1, abs=1e-3)


def ecosystem(own, printed):
    assert own.x.tolist() == pytest.approx([-1, 0], abs=1e-3) and os.listdir("runs")


CHECKS = {"README.md": readme} | {
    f"docs/{check.__name__.replace('_', '-')}.md": check
    for check in (
        *(pinn, inequalities, weights, large_models, small_problems),
        *(minibatch, solvers, interface, deepxde, ecosystem),
    )
}


@pytest.mark.parametrize("page", CHECKS)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    names, printed = {}, []
    for language, source in blocks(page):
        if language == "python" and not source.startswith(TORCHRUN):
            exec(compile(source, page, "exec"), names)
            printed.append(capsys.readouterr().out)
        elif language == "text":
            assert printed[-1] == source
    CHECKS[page](SimpleNamespace(**names), "".join(printed))


@pytest.mark.skipif(not hasattr(torch.cpu.Stream, "record_event"), reason="no FSDP2 on the CPU")
def test_the_sharded_program_runs_on_two_ranks(tmp_path):
    (source,) = (own for _, own in blocks("docs/large-models.md") if own.startswith(TORCHRUN))
    (program := tmp_path / "train.py").write_text(source, encoding="utf-8")
    assert "assert opt.report.violation" in source
    ranks.torchrun(program)


@pytest.mark.long
def test_the_readmes_commands_run(tmp_path):
    """`make test` is what runs this file, so it is only expanded."""
    ((_, source),) = blocks("README.md", "sh")
    demo, test = (line.partition("#")[0].split() for line in source.splitlines())
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    here = f"--file={ROOT / 'Makefile'}", f"VENV={sys.prefix}"
    installed = [f"--assume-old={sys.prefix}/{extra}.installed" for extra in ("demo", "dev")]

    def run(*command, folder):
        line = *command, *here, *installed
        return subprocess.run(
            line, cwd=folder, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    assert re.search(r"test accuracy: 9.*error: ", run(*demo, folder=tmp_path), re.DOTALL)
    assert "-m pytest" in run(*test, "--dry-run", folder=ROOT)


def test_no_block_is_left_out():
    others = {
        (page, language)
        for page in PAGES
        for language, _ in blocks(page)
        if page not in CHECKS or language not in ("python", "text")
    }
    # Those are run by the test above, by test_design.py, and by the site's build.
    assert others == {
        ("README.md", "sh"),
        ("docs/code.md", "python"),
        ("docs/reference.md", "{eval-rst}"),
    }
