"""The manual stays short, its links lead somewhere, and its site builds."""

import re
import runpy
import subprocess
import sys

import pytest

import torch_trsqp
from benchmarks.tables import ROOT, pages

from .manual import FENCED, PAGES, text

LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")


def anchors(page):
    titles = re.findall(r"^#+ (.*)", FENCED.sub("", text(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_links_lead_to_a_file_and_a_heading():
    links = [
        (page.parent / name if name else page, anchor)
        for page in {*pages(ROOT), ROOT / "benchmarks/README.md", *(ROOT / own for own in PAGES)}
        for name, anchor in LINK.findall(FENCED.sub("", text(page)))
    ]
    broken = [
        (target, anchor)
        for target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert links and not broken


def test_the_manual_is_short():
    words = [len(text(page).split()) for page in PAGES]
    assert sum(words) <= 16_000 and max(words) <= 2_200


def test_the_table_of_solvers_is_what_select_chooses():
    rendered = runpy.run_path(str(ROOT / "docs/solver_table.py"))["rendered"]
    assert "| subsampled |" in rendered() == text("docs/solvers.md"), "Run docs/solver_table.py"


def test_the_site_builds_with_search_maths_and_every_public_name(tmp_path):
    pytest.importorskip("sphinx")
    sphinx = sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir=docs"
    subprocess.run([*sphinx, ".", tmp_path], cwd=ROOT, check=True)

    def built(name):
        return (tmp_path / name).read_text(encoding="utf-8")

    assert 'href="docs/method-sqp.html"' in built("index.html")
    assert "levenberg" in built("searchindex.js")
    assert 'class="math' in built("docs/method.html") and "mathjax" in built("docs/method.html")
    names = *torch_trsqp.__all__, "deepxde.compile", "transformers.ConstrainedTrainer"
    assert all(f'id="torch_trsqp.{name}"' in built("docs/reference.html") for name in names)
