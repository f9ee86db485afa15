"""The examples of the README, the docs and the notebooks run; so does an installed copy."""

import doctest
import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import era5
from teraeof.cli.commands import COMMANDS
from teraeof.cli.main import main
from teraeof.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def archives(ostia, tmp_path, monkeypatch):
    """The files that the examples name, in the working folder."""
    monkeypatch.chdir(tmp_path)
    sst = xr.load_dataset(ostia, decode_timedelta=False).surface_temperature[:, :, ::4]
    cloudy = sst.where(np.random.default_rng(0).random(sst.shape) > 0.3)
    for name, values in (("sst.zarr", sst), ("cloudy.zarr", cloudy)):
        values.drop_encoding().to_dataset(name="sst").to_zarr(name, zarr_format=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in te.__all__ if inspect.isfunction(getattr(te, n))])
def test_each_function_has_an_example_that_runs(name, archives):
    examples = doctest.DocTestParser().get_examples(getattr(te, name).__doc__)
    assert examples
    exec("".join(example.source for example in examples), {"te": te})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::teraeof.DataWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda p: p.name
)
def test_the_examples_run(page, archives, _processes):
    names = {}
    if "era5.zarr" in page.read_text():
        winds = {"geopotential": True, "u_component_of_wind": True}
        era5("era5.zarr", 4 * 1900, "6h", top_net_thermal_radiation=False, **winds)
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("job.toml").write_text(text)
        for line in re.findall(r"^teraeof (.*)", text, re.MULTILINE) if language == "sh" else ():
            words = shlex.split(line, comments=True)
            joins = words[0] not in ("plan", "report")
            assert main(words + ["--scheduler", _processes.scheduler_address] * joins) == 0, line


def test_the_reference_names_everything_public():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("reference.md", "weights.md"))
    names = [*te.__all__, *te.weights.__all__, *Options.__dataclass_fields__, *COMMANDS]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    complaints = [output.text for output in outputs if output.get("name") == "stderr"]
    assert [text for text in complaints if "DataWarning" not in text] == []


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
