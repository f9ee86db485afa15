"""The examples of the README and the docstrings run; so does an installed copy.

Those of the manual are run by building it: see .ci/run.
"""

import doctest
import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import teraeof as te
from teraeof.cli.commands import COMMANDS
from teraeof.cli.main import main
from teraeof.options import Options

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs/reference"


@pytest.fixture
def archives(practice_files, tmp_path, monkeypatch):
    """The files that the examples name, in the working folder."""
    monkeypatch.chdir(tmp_path)
    for sample in practice_files.iterdir():
        os.symlink(sample, sample.name)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in te.__all__ if inspect.isfunction(getattr(te, n))])
def test_each_function_has_an_example_that_runs(name, archives):
    examples = doctest.DocTestParser().get_examples(getattr(te, name).__doc__)
    assert examples
    exec("".join(example.source for example in examples), {"te": te})


@pytest.mark.slow
def test_the_readmes_examples_run(archives):
    text = (ROOT / "README.md").read_text()
    exec(re.search(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1], {})
    for line in re.findall(r"^teraeof (?:eof|report) .*", text, re.MULTILINE):
        assert main(shlex.split(line)[1:]) == 0, line
    assert Path("modes.png").exists() and Path("result.html").exists()


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("interface.md", [*te.__all__, *te.weights.__all__]),
        ("options.md", list(Options.__dataclass_fields__)),
        ("commands.md", list(COMMANDS)),
    ],
)
def test_the_reference_names_everything_public(page, names):
    text = (REFERENCE / page).read_text()
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(route, tmp_path):
    source = f"git+file://{ROOT}"
    if route == "wheel":
        subprocess.run(
            [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT], check=True
        )
        (source,) = tmp_path.glob("*.whl")
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--target",
            tmp_path / "site",
            source,
        ],
        check=True,
    )
    outside = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        "text": True,
    }
    where = subprocess.check_output(
        [sys.executable, "-c", "import teraeof; print(teraeof.__file__)"], **outside
    )
    assert where.startswith(str(tmp_path))
    assert "correlates 0.985" in subprocess.check_output(
        [tmp_path / "site/bin/teraeof", "demo"], **outside
    )


def test_the_citation_has_this_version():
    assert f"\nversion: {te.__version__}\n" in (ROOT / "CITATION.cff").read_text()
