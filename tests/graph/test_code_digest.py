"""Workers are compared with the client by their source code, wherever and however it lies."""

import shutil
import sys
import zipfile

import pytest

import teraeof as te
from samples import field
from teraeof.graph import code_digest
from teraeof.graph.code_digest import digest_sources
from teraeof.graph.installations import check_workers


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "package"
    (folder / "inner").mkdir(parents=True)
    (folder / "__init__.py").write_bytes(b"first = 1\nsecond = 2\n")
    (folder / "inner" / "module.py").write_bytes(b"third = 3\n")
    return folder


class ThisProcess:
    """Stands for a client whose workers all run in this process."""

    def __init__(self, n_workers):
        self.addresses = [f"worker-{number}" for number in range(n_workers)]

    def run(self, function, on_error):
        return {address: function() for address in self.addresses}


def test_a_zip_file_has_the_digest_of_its_folder(package, tmp_path):
    archive = shutil.make_archive(tmp_path / "wheel", "zip", tmp_path, "package")
    with zipfile.ZipFile(archive) as opened:
        assert digest_sources(zipfile.Path(opened, "package/")) == digest_sources(package)


def test_line_ends_and_stray_files_do_not_count(package):
    before = digest_sources(package)
    (package / "__init__.py").write_bytes(b"first = 1\r\nsecond = 2\r\n")
    for name in ("__pycache__/a.py", ".ipynb_checkpoints/a.py", "a copy.py", "a.py~", "a.pyi"):
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text("stray = 4")
    assert digest_sources(package) == before


def test_an_edit_or_a_rename_changes_the_digest(package):
    digests = {digest_sources(package)}
    module = package / "inner" / "module.py"
    module.write_bytes(b"third = 4\n")
    digests.add(digest_sources(package))
    module.rename(package / "module.py")
    digests.add(digest_sources(package))
    assert len(digests) == 3


def test_workers_with_other_code_are_counted_and_the_first_are_named(monkeypatch):
    check_workers(ThisProcess(5))

    monkeypatch.setattr(code_digest, "CODE_DIGEST", "edited")
    said = r"5 of 5 workers .* worker-2 has \S+ \(code edited\), …, and this client .* restart"
    with pytest.raises(te.InputError, match=said):
        check_workers(ThisProcess(5))


@pytest.mark.parametrize(
    "module,said",
    [("teraeof.version", "has no teraeof"), ("teraeof.graph.code_digest", "code unknown")],
)
def test_a_worker_without_teraeof_or_with_an_old_one_is_refused(module, said, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(te.InputError, match=said):
        check_workers(ThisProcess(1))


def test_a_fit_names_the_one_worker_whose_code_differs(client):
    def set_digest(digest):
        import teraeof.graph.code_digest

        teraeof.graph.code_digest.CODE_DIGEST = digest

    address = min(client.nthreads())
    client.run(set_digest, "edited", workers=[address])
    try:
        with pytest.raises(te.InputError, match=f"1 of 2 workers .* {address} has"):
            te.eof(field(), 2)
    finally:
        client.run(set_digest, code_digest.CODE_DIGEST, workers=[address])
