"""A fit, a save, a load and a resume on SeaweedFS, Azurite and an emulator of Google's storage."""

import fsspec
import numpy as np
import pytest
import xarray as xr

import teraeof as te
from benchmarks.processes import SECRET
from oracle import assert_matches, dense_eof, matrix_of
from samples import laid_out, write_zarr
from services import starting
from services.nightly import DATA, DEPLOY, ITERATING, assert_has_modes_of
from teraeof.cli.main import main
from teraeof.storage.locks import _LockFile
from unattended.servers import Command

pytestmark = pytest.mark.slow
DENSE = dense_eof(matrix_of(DATA), 3)
SERVERS = {"s3": starting.seaweedfs, "az": starting.azurite, "gs": starting.google_emulator}


class Bucket:
    """A bucket with the archive as Zarr, as sharded Zarr and as netCDF files, and with weights."""

    def __init__(self, protocol, options, folder):
        self.url = f"{protocol}://climate"
        self.options = options
        self.system = fsspec.filesystem(protocol, **options)

        write_zarr(DATA, folder / "sst.zarr", {"time": 60}, 2)
        write_zarr(DATA, folder / "sharded.zarr", {"time": 30}, shards=(120, 20, 30))
        xr.ones_like(DATA[0].drop_vars("time")).to_netcdf(folder / "weights.nc")
        (folder / "files").mkdir()
        for first in (0, 120):
            DATA[first : first + 120].to_netcdf(folder / f"files/{first}.nc")
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            self.system.pipe_file(f"climate/{file.relative_to(folder)}", file.read_bytes())

    def names(self, prefix):
        self.system.invalidate_cache()
        paths = self.system.find("climate")
        return {path.split("/")[1] for path in paths if path.startswith(f"climate/{prefix}")}


@pytest.fixture(scope="module", params=SERVERS)
def bucket(request, tmp_path_factory, isolated):
    with SERVERS[request.param](tmp_path_factory.mktemp("server")) as options:
        yield Bucket(request.param, options, tmp_path_factory.mktemp("archive"))


@pytest.mark.parametrize("name", ["sst.zarr", "sharded.zarr", "files", "files/*.nc"])
def test_a_fit(bucket, name):
    result = te.eof(f"{bucket.url}/{name}", 3, weights=None, storage_options=bucket.options)
    assert_matches(result, DENSE)


def test_a_save_replaces_another_and_is_loaded(bucket):
    path = f"{bucket.url}/r.zarr"
    two_variables = xr.Dataset(
        {"u": DATA[:24], "v": DATA[24:48].assign_coords(time=DATA.time[:24])}
    )
    te.eof(two_variables, 1, variable=["u", "v"]).save(path, storage_options=bucket.options)
    assert list(te.load(path, storage_options=bucket.options).eofs) == ["u", "v"]

    with laid_out("sharded series", 4):  # whose patterns are written by Dask
        result = te.eof(DATA, 3, weights=None, solver="krylov")
    with pytest.raises(te.InputError, match="overwrite"):
        result.save(path, storage_options=bucket.options)
    result.save(path, overwrite=True, storage_options=bucket.options)
    assert_matches(te.load(path, storage_options=bucket.options), DENSE)
    assert bucket.names("r.zarr") == {"r.zarr"}


def test_an_output_has_one_writer(bucket):
    lock = _LockFile(f"{bucket.url}/locked.zarr", bucket.options)
    lock.acquire()
    with pytest.raises(te.InputError, match="Another run is writing"):
        te.eof(DATA, 1).save(f"{bucket.url}/locked.zarr", storage_options=bucket.options)
    lock.release()
    assert not bucket.names("locked")


def test_what_is_absent_is_bad_input_and_no_outage(bucket):
    for action in (te.eof, te.load):
        with pytest.raises(te.InputError) as caught:
            action(f"{bucket.url}/none.zarr", storage_options=bucket.options)
        assert not isinstance(caught.value, OSError)


@pytest.mark.parametrize("flag", ["--out", "--checkpoint"])
def test_a_bucket_that_cannot_be_written_needs_a_person(flag, bucket, tmp_path, capsys):
    url, options = f"{bucket.url}-misspelt/r.zarr", bucket.options
    if url.startswith("s3"):  # SeaweedFS makes any bucket that is written to
        url, options = f"{bucket.url}/r.zarr", options | {"key": "wrong", "secret": "wrong"}

    words = ["eof", write_zarr(DATA, tmp_path / "a.zarr", {}), flag, url]
    for name, value in options.items():
        words += ["--out-storage-option", f"{name}={value}"]
    assert main(words) == 2
    assert "credentials allow writing" in capsys.readouterr().err


def test_the_nightly_job_is_killed_resumes_and_is_then_current(bucket, tmp_path):
    text = (DEPLOY / "job.toml").read_text().replace("s3://climate", bucket.url) + ITERATING
    options = ", ".join(f'{name} = "{value}"' for name, value in bucket.options.items())
    text += f'weights_from = "{bucket.url}/weights.nc:sst"\nstorage_option = {{ {options} }}\n'
    (tmp_path / "job.toml").write_text(text)

    first = Command("run", tmp_path / "job.toml").after_passes(2)
    first.process.kill()
    first.finish(-9)
    second = Command("run", tmp_path / "job.toml").finish()
    assert second.passes and "survey" not in second.passes
    assert all(line.startswith("{") for line in second.lines)  # and no library's traceback

    result = te.load(f"{bucket.url}/sst-eofs.zarr", storage_options=bucket.options)
    assert_has_modes_of(result, DATA)
    assert bucket.names("sst-eofs") == {"sst-eofs.zarr"}
    assert '"current"' in Command("run", tmp_path / "job.toml").finish().output

    stored = bucket.system.cat_file("climate/sst-eofs.zarr/.zmetadata").decode()
    written = "".join([*second.lines, second.output, stored])
    assert not np.any([secret in written for secret in (SECRET, starting.AZURE_KEY)])
