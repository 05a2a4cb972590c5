"""From a benchmark's runs to the tables of the docs."""

import shlex

import pytest

from benchmarks import harness, records, tables
from benchmarks.formats import Table, rounded, scientific
from benchmarks.paper import runs, trace
from benchmarks.sources import Sources


@pytest.mark.parametrize("page", tables.pages(tables.ROOT), ids=lambda page: page.name)
def test_a_page_shows_the_published_results(page):
    assert tables.rendered(tables.ROOT, page) == page.read_text(encoding="utf-8")


def test_every_published_result_is_on_a_page():
    published = {path.stem for path in (tables.ROOT / tables.RECORDS).iterdir()}
    assert published == set(map(records.file_name, tables.commands(tables.ROOT)))
    prose = "".join(page.read_text(encoding="utf-8") for page in tables.pages(tables.ROOT))
    assert all(path.name in prose for path in (tables.ROOT / tables.RECORDS).glob("*.png"))


def test_numbers_are_written_shortly():
    written = [scientific(value) for value in (1.54e-7, 0.31, 2.0, 30.0, 1e-12, 0.0)]
    assert written == ["1.5e-7", "3.1e-1", "2.0e0", "3.0e1", "1.0e-12", "0"]
    assert list(map(rounded, (4236.0, 0.5555, 1.3e7))) == ["4,200", "0.56", "13,000,000"]


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Makes the `Record` of a command line, whose runs stay in this process and call `used.py`."""
    (tmp_path / "torch_trsqp").mkdir()
    for name in "used", "unused":
        (tmp_path / f"torch_trsqp/{name}.py").write_text("x = 1")
    monkeypatch.setattr(records, "Sources", lambda: Sources(tmp_path))
    monkeypatch.setattr(records, "watch_calls", lambda: lambda: {"torch_trsqp/used.py"})
    monkeypatch.setattr(harness, "run_all", lambda run, jobs, *_: (run(*job) for job in jobs))

    def make(line="", trace=None):
        parser = harness.parser(None)
        parser.add_argument("--solvers", nargs="+", default=["TRSQP"])
        parser.add_argument("--seconds", type=float, default=60.0)
        args = parser.parse_args([*shlex.split(line), "--output", str(tmp_path / "results")])
        return records.Record("race", parser, args, trace)

    return make


@pytest.mark.long
def test_a_command_is_named_by_what_changes_its_figures(record):
    typed = "--seconds 5 --fresh --workers 2 --solvers 'Adam then L-BFGS' SOAP --data /my/own"
    assert record(typed).command == (
        "python -m benchmarks.race --data FOLDER --solvers 'Adam then L-BFGS' SOAP --seconds 5"
    )


def test_an_interrupted_command_resumes_until_its_code_changes(record, tmp_path):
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
    for name, job in ("unused", (3,)), ("used", (2,)):
        (tmp_path / f"torch_trsqp/{name}.py").write_text("x = 2")
        record().run(square, [job])
    assert calls[4:] == [1, 2]


def test_results_replace_a_pages_table_unless_they_are_from_other_code(record, tmp_path):
    commands = "python -m benchmarks.race", "python -m benchmarks.race --seconds 5"
    block = "Before.\n\n<!-- table times\n{}\n{}\n-->\n".format(*commands)
    (tmp_path / "benchmarks/results").mkdir(parents=True)
    readme, page = tmp_path / "README.md", tmp_path / "benchmarks/results/page.md"
    results = tmp_path / "results"
    for path in (readme, page):
        path.write_text(f"{block}typed by hand\n<!-- end -->\nAfter.\n")
    with pytest.raises(SystemExit, match="Run: python -m benchmarks.race"):
        tables.publish(tmp_path, results)

    for line, value in (("", -1), ("--seconds 5", -2)):
        own = record(line)
        own.save({"times": Table(["size"], [own.run(abs, [(value,)])])})
    assert tables.publish(tmp_path, results) == {}
    table = "| size |\n| --- |\n| 1 |\n| 2 |\n\n<!-- end -->\nAfter.\n"
    assert readme.read_text() == block + table
    assert page.read_text().endswith(table) and f"\n{commands[1]}  # " in page.read_text()

    (tmp_path / "torch_trsqp/unused.py").write_text("x = 2")
    assert tables.publish(tmp_path, results) == {}
    (tmp_path / "torch_trsqp/used.py").write_text("x = 2")
    (results / "race.json").write_text((results / "race.json").read_text().replace('"1"', '"7"'))
    assert tables.publish(tmp_path, results) == dict.fromkeys(commands, ["torch_trsqp/used.py"])
    assert "| 7 |" not in readme.read_text()


def test_a_table_with_a_trace_is_outdated_by_that_and_not_by_the_package(
    record, tmp_path, monkeypatch
):
    command = "python -m benchmarks.race"
    (tmp_path / "README.md").write_text(f"<!-- table times\n{command}\n-->\n<!-- end -->")
    own = record(trace=[[1.0, 2.0]])
    own.save({"times": Table(["size"], [own.run(abs, [(1,)])])})
    (tmp_path / "torch_trsqp/used.py").write_text("x = 2")
    for end, outdated in (2 + 1e-9, []), (2.001, [command]):
        monkeypatch.setattr(trace, "trace", lambda: [[1.0, end]])
        assert list(tables.publish(tmp_path, tmp_path / "results")) == outdated


@pytest.mark.long
def test_the_papers_trace_is_the_published_one_and_shows_a_changed_constant(monkeypatch):
    saved = tables.published(tables.ROOT, "python -m benchmarks.paper saddle --budget middle")
    assert trace.agree(saved["trace"], trace.trace())
    other = runs.TRUST_REGION["STORM2"] | {"constants": {"r": 1.0}}
    monkeypatch.setitem(runs.TRUST_REGION, "STORM2", other)
    assert not trace.agree(saved["trace"], trace.trace())
