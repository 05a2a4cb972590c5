"""From a benchmark's runs to the tables of the docs."""

import json
import shlex
from pathlib import Path

import pytest

from benchmarks import harness, records, tables
from benchmarks.formats import Table, rounded, scientific


@pytest.mark.parametrize("page", tables.pages(tables.ROOT), ids=lambda page: page.name)
def test_a_page_shows_the_published_results(page):
    assert tables.rendered(tables.ROOT, page) == page.read_text(encoding="utf-8")


def test_every_published_result_is_on_a_page():
    published = {path.stem for path in (tables.ROOT / "docs/results").iterdir()}
    assert published == set(map(records.file_name, tables.commands(tables.ROOT)))
    prose = "".join(page.read_text(encoding="utf-8") for page in tables.pages(tables.ROOT))
    assert all(path.name in prose for path in tables.ROOT.glob("docs/results/*.png"))


def test_numbers_are_written_shortly():
    written = [scientific(value) for value in (1.54e-7, 0.31, 2.0, 30.0, 1e-12, 0.0)]
    assert written == ["1.5e-7", "3.1e-1", "2.0e0", "3.0e1", "1.0e-12", "0"]
    assert list(map(rounded, (4236.0, 0.5555, 1.3e7))) == ["4,200", "0.56", "13,000,000"]


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Makes the `Record` of a command line, whose runs stay in this process."""
    monkeypatch.setattr(harness, "run_all", lambda run, jobs, *_: (run(*job) for job in jobs))

    def make(line=""):
        parser = harness.parser(None)
        parser.add_argument("--solvers", nargs="+", default=["TRSQP"])
        parser.add_argument("--seconds", type=float, default=60.0)
        args = parser.parse_args([*shlex.split(line), "--output", str(tmp_path / "results")])
        return records.Record("race", parser, args)

    return make


@pytest.mark.long
def test_a_command_is_named_by_what_changes_its_figures(record):
    typed = "--seconds 5 --fresh --workers 2 --solvers 'Adam then L-BFGS' SOAP --data /my/own"
    assert record(typed).command == (
        "python -m benchmarks.race --data FOLDER --solvers 'Adam then L-BFGS' SOAP --seconds 5"
    )


def test_an_interrupted_command_resumes_until_the_code_changes(record, monkeypatch):
    calls, jobs = [], [(1,), (2,), (3,), (1,)]

    def square(number):
        calls.append(number)
        if calls == [1, 2]:
            raise KeyboardInterrupt
        return number**2

    with pytest.raises(KeyboardInterrupt):
        record().run(square, jobs)
    assert record().run(square, jobs) == [1, 4, 9, 1] and calls == [1, 2, 2, 3]
    record("--fresh").run(square, jobs[:1])
    monkeypatch.setattr(records, "fingerprint", lambda: "other")
    record().run(square, jobs[1:2])
    assert calls[4:] == [1, 2]


def test_the_fingerprint_follows_the_code_and_not_its_prose(tmp_path):
    def of(source):
        (tmp_path / "module.py").write_text(source)
        return records.fingerprint.__wrapped__(tmp_path)

    assert of('"""One."""\nx = 1') == of('"""Two."""\n\nx = (1)  # why') != of('"""One."""\nx = 2')


def test_results_replace_a_pages_table_unless_they_are_from_other_code(record, tmp_path):
    commands = "python -m benchmarks.race", "python -m benchmarks.race --seconds 5"
    block = "Before.\n\n<!-- table times\n{}\n{}\n-->\n".format(*commands)
    (tmp_path / "docs").mkdir()
    readme, page, results = tmp_path / "README.md", tmp_path / "docs/page.md", tmp_path / "results"
    for path in (readme, page):
        path.write_text(f"{block}typed by hand\n<!-- end -->\nAfter.\n")
    with pytest.raises(SystemExit, match="Run: python -m benchmarks.race"):
        tables.publish(tmp_path, results)

    for line, value in (("", -1), ("--seconds 5", -2)):
        own = record(line)
        own.save({"times": Table(["size"], [own.run(abs, [(value,)])])})
    assert tables.publish(tmp_path, results) == []
    table = "| size |\n| --- |\n| 1 |\n| 2 |\n\n<!-- end -->\nAfter.\n"
    assert readme.read_text() == block + table
    assert page.read_text().endswith(table) and f"\n{commands[1]}  # " in page.read_text()

    def outdate(path: Path):
        old = json.loads(path.read_text()) | {"code": "other"}
        path.write_text(json.dumps(old).replace('"1"', '"7"'))

    outdate(results / "race.json")
    assert tables.publish(tmp_path, results) == [] and "| 7 |" not in readme.read_text()
    outdate(tmp_path / "docs/results/race.json")
    assert tables.publish(tmp_path, results) == [commands[0]]
