"""The manual's pages, and their code blocks."""

import re

from benchmarks.sources import ROOT

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^ *```(\S*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language=None):
    return [own for own in FENCED.findall(text(page)) if language in (None, own[0])]


def first_example(page):
    return blocks(page, "python")[0][1]
