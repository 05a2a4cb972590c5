"""The site's settings. Its pages are the README, `docs/` and the benchmarks' tables."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

project, root_doc, html_theme, html_title = "torch_trsqp", "README", "furo", "torch_trsqp"
html_show_copyright = False
include_patterns = ["README.md", "docs/*.md", "benchmarks/README.md", "benchmarks/results/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, smartquotes = "code", False  # or option values would get curly quotes
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_mock_imports = ["accelerate", "deepxde", "transformers"]
napoleon_use_ivar = True

# The pages that one lists in a table or a list become its children in the navigation.
PARENTS = {
    "README": r"^\| \[[^]]+\]\((docs/[\w-]+|benchmarks/README)\.md\) \|",
    "docs/method": r"\]\((method-\w+)\.md\)",
    "benchmarks/README": r"\]\((results/[\w-]+)\.md\)",
}


def add_navigation(_: Sphinx, page: str, source: list[str]) -> None:
    """Here and not in the pages, where a plain Markdown viewer would show the directive."""
    if page in PARENTS:
        children = dict.fromkeys(re.findall(PARENTS[page], source[0], re.MULTILINE))
        source[0] += "\n".join(["\n```{toctree}\n:hidden:\n", *children, "```\n"])


def add_index(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
