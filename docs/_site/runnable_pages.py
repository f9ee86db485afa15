"""Pages are plain Markdown. The site runs their code blocks, and shows what those print and draw.

So a page whose example fails does not build. Each runs in a folder of its own, with the files of
``teraeof samples``. A block of ``text`` is not run, and one of ``toml`` is saved as job.toml.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from teraeof.cli.commands import COMMANDS

_BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
_COMMANDS_HERE = "<!-- each command's help -->"
_OPENING = """\
import os, pathlib, warnings
for sample in pathlib.Path(os.environ["TERAEOF_SAMPLES"]).iterdir():
    os.symlink(sample, sample.name)
warnings.formatwarning = lambda message, kind, *_: f"{kind.__name__}: {message}\\n"
"""
_KERNEL = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}


def as_notebook(text):
    """Return a page as a notebook, with a cell to run for each block of Python, shell or TOML."""
    if _COMMANDS_HERE in text:
        text = text.replace(_COMMANDS_HERE, "\n".join(map(_help_of, COMMANDS)))

    cells = []
    start = 0
    for block in _BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            cells += [new_markdown_cell(text[start : block.start()]), new_code_cell(code.strip())]
        else:
            cells += [new_markdown_cell(text[start : block.end()]), _hidden_cell(language, code)]
        start = block.end()

    if cells:
        cells.insert(0, new_code_cell(_OPENING, metadata={"tags": ["remove-cell"]}))
    cells.append(new_markdown_cell(text[start:]))
    return new_notebook(cells=cells, metadata=_KERNEL)


def _hidden_cell(language, code):
    """Return a cell that runs a shell block or saves a TOML one, and shows only its output.

    Progress goes to standard error, and is left out unless the command fails.
    """
    if language == "toml":
        source = f"_ = pathlib.Path('job.toml').write_text({code!r})"
    else:
        source = (
            "import subprocess\n"
            f"done = subprocess.run(['bash', '-ec', {code!r}], capture_output=True, text=True)\n"
            "assert done.returncode == 0, done.stderr\n"
            "print(done.stdout, end='')"
        )
    return new_code_cell(source, metadata={"tags": ["remove-input"]})


def _help_of(command):
    """Return a section of Markdown with a command's ``--help``."""
    text = subprocess.check_output(
        ["teraeof", command, "--help"], text=True, env=os.environ | {"COLUMNS": "88"}
    )
    return f"## teraeof {command}\n\n```text\n{text}```\n"


def _make_samples(app):
    """Write the practice files, and set the environment in which the pages run."""
    folder = Path(app.outdir).parent / "samples"
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    os.environ |= {"TERAEOF_SAMPLES": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    os.environ.pop("MPLBACKEND", None)  # so that figures are shown in place
    subprocess.run(["teraeof", "samples", "--out", folder], check=True)


def setup(app):
    """Register this extension with Sphinx."""
    app.connect("builder-inited", _make_samples)
    return {"parallel_read_safe": True}
