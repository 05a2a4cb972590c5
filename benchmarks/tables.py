"""Rewrite the tables of the README and the docs from the benchmarks' results.

A page asks for a table by its name and the commands that give its rows:

    <!-- table errors
    python -m benchmarks.pinn
    -->
    <!-- end -->

New results of those commands are first copied to docs/results, with any picture that a page shows.
"""

import argparse
import json
import re
import shutil
from pathlib import Path
from typing import Any

from .formats import Table, markdown
from .records import file_name, fingerprint

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(<!-- table ([^\n]+)\n(.*?)\n-->\n).*?(<!-- end -->)", re.DOTALL)


def pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/*.md"))]


def commands(root: Path) -> list[str]:
    blocks = [b for page in pages(root) for b in BLOCK.finditer(page.read_text(encoding="utf-8"))]
    return list(dict.fromkeys(line for block in blocks for line in block[3].splitlines()))


def published(root: Path, command: str) -> dict[str, Any]:
    path = root / "docs/results" / f"{file_name(command)}.json"
    if not path.exists():
        raise SystemExit(f"A page has a table with no results. Run: {command}")
    return json.loads(path.read_text(encoding="utf-8"))


def rendered(root: Path, page: Path) -> str:
    """The page with its tables filled in. A command and its machine stand before its first."""
    shown: set[str] = set()

    def fill(block: re.Match[str]) -> str:
        records = [published(root, command) for command in block[3].splitlines()]
        parts = [Table(**record["tables"][block[2]]) for record in records]
        rows, notes = [row for part in parts for row in part.rows], [part.note for part in parts]
        text = markdown(Table(parts[0].header, rows, " ".join(filter(None, notes))))
        new = [record for record in records if record["command"] not in shown]
        if new and page.name != "README.md":  # which points to the docs for them
            lines = "\n".join(f"{record['command']}  # {record['machine']}" for record in new)
            text = f"```sh\n{lines}\n```\n\n{text}"
        shown.update(record["command"] for record in records)
        return f"{block[1]}{text}\n\n{block[4]}"

    return BLOCK.sub(fill, page.read_text(encoding="utf-8"))


def publish(root: Path, results: Path) -> list[str]:
    """Returns the commands whose published results are from other code than the package's."""
    (root / "docs/results").mkdir(exist_ok=True)
    prose = "".join(page.read_text(encoding="utf-8") for page in pages(root))
    for command in commands(root):
        path = results / f"{file_name(command)}.json"
        if path.exists() and json.loads(path.read_bytes())["code"] == fingerprint():
            shutil.copy(path, root / "docs/results")
            if (picture := path.with_suffix(".png")).name in prose:
                shutil.copy(picture, root / "docs/results")
    for page, text in {page: rendered(root, page) for page in pages(root)}.items():
        page.write_text(text, encoding="utf-8")
    return [own for own in commands(root) if published(root, own)["code"] != fingerprint()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--results", type=Path, default=Path("results"))
    if stale := publish(ROOT, parser.parse_args().results):
        print("The package has changed since these were run:", *stale, sep="\n")
