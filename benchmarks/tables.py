"""Rewrite the published tables from the benchmarks' results, and list those that are outdated.

A page asks for a table by its name and the commands that give its rows:

    <!-- table errors
    python -m benchmarks.pinn
    -->
    <!-- end -->

New results of those commands are first copied to `RECORDS`, with any picture that a page shows.
"""

import argparse
import json
import re
import shutil
from functools import cache
from pathlib import Path
from typing import Any

from torch_trsqp.report import listed

from .formats import Table, markdown
from .paper import trace
from .records import file_name
from .sources import ROOT, Sources

RECORDS = "benchmarks/results/records"
BLOCK = re.compile(r"(<!-- table ([^\n]+)\n(.*?)\n-->\n).*?(<!-- end -->)", re.DOTALL)


def pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("benchmarks/results/*.md"))]


def commands(root: Path) -> list[str]:
    blocks = [b for page in pages(root) for b in BLOCK.finditer(page.read_text(encoding="utf-8"))]
    return list(dict.fromkeys(line for block in blocks for line in block[3].splitlines()))


def published(root: Path, command: str) -> dict[str, Any]:
    path = root / RECORDS / f"{file_name(command)}.json"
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
        if new and page.name != "README.md":  # which links to the page that has them
            lines = "\n".join(f"{record['command']}  # {record['machine']}" for record in new)
            text = f"```sh\n{lines}\n```\n\n{text}"
        shown.update(record["command"] for record in records)
        return f"{block[1]}{text}\n\n{block[4]}"

    return BLOCK.sub(fill, page.read_text(encoding="utf-8"))


def publish(root: Path, results: Path) -> dict[str, list[str]]:
    """Returns what has changed since each outdated command was run."""
    (root / RECORDS).mkdir(parents=True, exist_ok=True)
    prose = "".join(page.read_text(encoding="utf-8") for page in pages(root))
    sources, present_trace = Sources(root), cache(trace.trace)

    def changes(record: dict[str, Any]) -> list[str]:
        departs = record["trace"] and not trace.agree(record["trace"], present_trace())
        return sources.changed(record["sources"]) + ["the trace of rules='storm'"] * bool(departs)

    for command in commands(root):
        path = results / f"{file_name(command)}.json"
        if path.exists() and not changes(json.loads(path.read_bytes())):
            shutil.copy(path, root / RECORDS)
            if (picture := path.with_suffix(".png")).name in prose:
                shutil.copy(picture, root / RECORDS)
    for page, text in {page: rendered(root, page) for page in pages(root)}.items():
        page.write_text(text, encoding="utf-8")
    return {own: found for own in commands(root) if (found := changes(published(root, own)))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--results", type=Path, default=Path("results"))
    for command, changed in publish(ROOT, parser.parse_args().results).items():
        print(f"{command}\n    is outdated by {listed(changed)}")
