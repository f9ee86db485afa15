"""Rules of docs/reference/architecture.md that the linters cannot see."""

import ast
import functools
from collections import Counter
from pathlib import Path

import teraeof as te

PACKAGE = Path(te.__file__).parent


@functools.cache
def parsed(file):
    return list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))


def nodes(files, kind):
    for file in files:
        for node in parsed(file):
            if isinstance(node, kind):
                yield file, node


def test_no_method_asks_about_layouts_caching_or_sharding():
    families = set(PACKAGE.glob("methods/*/**/*.py")) - set(PACKAGE.glob("methods/stages/*.py"))
    assert len(families) > 20
    hidden = {"schedule", "layout", "cached", "sharded", "executor"}
    assert [(f.name, n.attr) for f, n in nodes(families, ast.Attribute) if n.attr in hidden] == []


def test_every_class_says_what_it_is_and_has_its_name_to_itself():
    classes = [node for _, node in nodes(PACKAGE.rglob("*.py"), ast.ClassDef)]
    assert [one.name for one in classes if not ast.get_docstring(one)] == []
    names = Counter(one.name.lstrip("_") for one in classes)
    assert [name for name, count in names.items() if count > 1] == []


def test_no_private_name_is_imported():
    imports = nodes(PACKAGE.rglob("*.py"), ast.ImportFrom)
    names = {name.name for _, node in imports for name in node.names}
    assert {name for name in names if name.startswith("_")} == {"__version__"}


def test_nothing_computes_with_dates_outside_the_time_axis():
    # Excepted are the readers that turn text into dates or durations, and the makers of samples.
    readers = {"sources/parsing.py", "sources/tables/dates.py", "legacy/dates.py"}
    samples = {"cli/made_up.py", "cli/samples.py", "cli/demo.py"}
    files = [
        file
        for file in PACKAGE.rglob("*.py")
        if file.parent != PACKAGE / "cf/time"
        and file.relative_to(PACKAGE).as_posix() not in readers | samples
    ]
    libraries = {"dt", "datetime64", "timedelta64", "Timestamp", "Timedelta", "DateOffset"}
    insides = {"times", "intervals", "calendar", "dates", "month_numbers"}
    found = [
        (f.name, n.attr) for f, n in nodes(files, ast.Attribute) if n.attr in libraries | insides
    ]
    assert found == []

    modules = {name.name for _, node in nodes(files, ast.Import) for name in node.names}
    modules |= {node.module for _, node in nodes(files, ast.ImportFrom)}
    assert modules.isdisjoint({"cftime", "teraeof.cf.time.arithmetic", "teraeof.cf.time.calendars"})
