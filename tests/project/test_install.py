"""Each guide's first example runs from a wheel, with no more than its extra brings."""

import os
import shutil
import subprocess
import sys
from functools import cache
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from benchmarks.sources import ROOT

from .manual import first_example

pytestmark = pytest.mark.long
EXTRAS = {
    "README.md": "",
    "docs/pinn.md": "",
    "docs/inequalities.md": "",
    "docs/weights.md": "",
    "docs/small-problems.md": "",
    "docs/large-models.md": "transformers",
    "docs/deepxde.md": "deepxde",
    "docs/ecosystem.md": "tensorboard",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the package alone, which pip has built as a wheel and installed."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    shutil.copytree(ROOT / "torch_trsqp", source / "torch_trsqp")
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    pip = sys.executable, "-m", "pip", "install", "--quiet", *offline
    subprocess.run([*pip, "--target", site, source], check=True)
    return site


def add_required(distribution, extra, found):
    if (key := (distribution, extra)) in found:
        return
    found.add(key)
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker.evaluate({"extra": extra}) if requirement.marker else not extra:
            for own in "", *requirement.extras:
                add_required(installed(canonicalize_name(requirement.name)), own, found)


@cache
def installed(name):
    return metadata.distribution(name)


@pytest.mark.parametrize("page", EXTRAS)
def test_a_first_example_needs_only_its_extra(page, site, tmp_path):
    """Python starts with no site packages, and is given links to those that are required."""
    (package,), required = metadata.distributions(path=[str(site)]), set()
    for extra in "", EXTRAS[page]:
        add_required(package, extra, required)
    for distribution in {own for own, _ in required}:
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (tmp_path / top).exists():
                (tmp_path / top).symlink_to(distribution.locate_file(top))
    (tmp_path / "example.py").write_text(first_example(page), encoding="utf-8")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([sys.executable, "-S", "example.py"], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "torch_trsqp/py.typed").exists() and not (tmp_path / "pytest").exists()
