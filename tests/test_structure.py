"""Rules of docs/reference/architecture.md that the linters cannot see."""

import ast
from collections import Counter
from pathlib import Path

import teraeof as te

PACKAGE = Path(te.__file__).parent


def nodes(files, kind):
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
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
