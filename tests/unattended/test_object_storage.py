"""S3 and HTTP against loopback servers, with dummy credentials."""

import functools
import json
import os
import re
import socket
from unittest.mock import patch

import numpy as np
import pytest

import teraeof as te
from benchmarks.http_servers import FaultyProxy, served
from benchmarks.processes import ENVIRONMENT, SECRET, Cluster
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, write_zarr
from teraeof.sources import locations
from teraeof.sources.netcdf import indexing
from teraeof.storage.locks import _LockFile
from unattended.servers import Command, s3_server

pytestmark = pytest.mark.slow
DATA = field(240, (20, 30))
DENSE = dense_eof(matrix_of(DATA), 3)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return write_zarr(DATA, tmp_path_factory.mktemp("source") / "a.zarr", {"time": 4}, 2)


@pytest.fixture(scope="module")
def s3(local):
    import s3fs

    with pytest.MonkeyPatch.context() as patch, s3_server() as port:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        options = {"endpoint_url": f"http://127.0.0.1:{port}"}
        system = s3fs.S3FileSystem(**options)
        system.mkdir("bucket")
        system.put(local, "bucket/a.zarr", recursive=True, ACL="public-read")
        yield port, options, system


@pytest.fixture
def web(local):
    with served(os.path.dirname(local)) as proxy:
        yield proxy


def test_a_job_survives_5_percent_of_requests_failing(s3):
    port, options, system = s3
    te.eof(DATA, 1).save("s3://bucket/r.zarr", storage_options=options)
    with FaultyProxy(port) as proxy, Cluster() as cluster:
        proxy.faults = 0.05
        done = Command(
            *(
                "eof",
                "s3://bucket/a.zarr",
                "--modes",
                3,
                "--weights",
                "none",
                "--solver",
                "krylov",
                "--no-cache",
            ),
            *("--out", "s3://bucket/r.zarr", "--overwrite", "--checkpoint", "s3://bucket/c"),
            *(
                "--endpoint-url",
                proxy.url,
                "--storage-option",
                f"secret={SECRET}",
                "--storage-option",
                "key=dummy",
            ),
            *("--scheduler", cluster.address),
        ).finish()
    assert proxy.injected > 10
    assert_matches(te.load("s3://bucket/r.zarr", storage_options=options), DENSE)
    system.invalidate_cache()
    assert system.ls("bucket") == ["bucket/a.zarr", "bucket/r.zarr"]
    assert (
        SECRET
        not in "".join(done.lines) + done.output + system.cat("bucket/r.zarr/.zmetadata").decode()
    )


def test_a_checkpoint_on_s3_resumes_and_notices_changed_data(s3):
    _, options, system = s3
    fit = functools.partial(
        te.eof,
        "s3://bucket/a.zarr",
        3,
        weights=None,
        solver="krylov",
        storage_options=options,
        checkpoint="s3://bucket/k",
    )
    assert fit().passes > fit().passes
    system.pipe("bucket/a.zarr/sst/extra", b"1")
    with pytest.raises(te.InputError, match="the data's digest has changed"):
        fit()
    system.rm(["bucket/k", "bucket/a.zarr/sst/extra"], recursive=True)


def test_an_output_on_s3_has_one_writer(s3):
    lease = _LockFile("s3://bucket/locked.zarr", s3[1])
    lease.acquire()
    with pytest.raises(te.InputError, match="Another run"):
        te.eof(DATA, 1).save("s3://bucket/locked.zarr", storage_options=s3[1])
    lease.release()


def test_http_with_faults(web, local):
    web.faults = 0.05
    result = te.eof(f"{web.url}/a.zarr", 3, weights=None, solver="krylov", cache=False)
    assert_matches(result, DENSE)
    assert web.injected > 5
    result.save(os.path.dirname(local) + "/r.zarr")
    np.testing.assert_array_equal(te.load(f"{web.url}/r.zarr").eofs, result.eofs)


def test_a_chunk_that_never_arrives_is_named_without_credentials(web, monkeypatch):
    monkeypatch.setattr(locations, "ATTEMPTS", 3)
    web.broken = "sst/7.0.0"
    with pytest.raises(te.ReadError, match=r"sst/7\.0\.0") as caught:
        te.eof(web.url.replace("//", f"//user:{SECRET}@") + "/a.zarr", 3)
    assert SECRET not in str(caught.value)
    assert web.injected == 3


def test_netcdf_files_on_s3_and_over_http(s3, tmp_path):
    _, options, system = s3
    for number in range(40):
        form = {"format": "NETCDF3_64BIT"} if number % 2 else {"encoding": {"sst": {"zlib": True}}}
        DATA[6 * number : 6 * number + 6].to_netcdf(tmp_path / f"{number}.nc", **form)
    system.put(f"{tmp_path}/", "bucket/files/", recursive=True)
    with patch.object(indexing, "index_of", wraps=indexing.index_of) as indexed_here:
        for source in ("s3://bucket/files", "s3://bucket/**/*.nc"):
            assert_matches(te.eof(source, 3, weights=None, storage_options=options), DENSE)
    assert indexed_here.call_count == 20  # a helper had the other half, and nothing is done twice
    with served(str(tmp_path)) as proxy:
        assert_matches(te.eof([f"{proxy.url}/{i}.nc" for i in range(40)], 3, weights=None), DENSE)


def test_references_to_s3_and_icechunk_on_s3(s3, tmp_path):
    import icechunk
    from kerchunk.hdf import SingleHdf5ToZarr

    _, options, system = s3
    DATA.to_netcdf(tmp_path / "a.nc")
    system.put(str(tmp_path / "a.nc"), "bucket/whole.nc")
    with open(tmp_path / "a.nc", "rb") as file:
        references = SingleHdf5ToZarr(file, "s3://bucket/whole.nc").translate()
    system.pipe("bucket/refs.json", json.dumps(references).encode())
    reach = {"from_env": True, "allow_http": True, "force_path_style": True, **options}
    storage = icechunk.s3_storage(bucket="bucket", prefix="ice", **reach)
    session = icechunk.Repository.create(storage).writable_session("main")
    DATA.to_zarr(session.store, consolidated=False)
    session.commit("the data")
    for name in ("whole.nc", "refs.json", "ice"):
        assert_matches(
            te.eof(f"s3://bucket/{name}", 3, weights=None, storage_options=options), DENSE
        )


def test_a_dead_lock_lapses_on_a_server_whose_412_is_not_aws_s(s3):
    port, _, system = s3
    dead = {"host": socket.gethostname(), "pid": os.getpid(), "started": 0, "token": "dead"}
    system.pipe("bucket/other.zarr.teraeof-lock", json.dumps(dead).encode())
    with FaultyProxy(port) as proxy:
        proxy.amend = lambda _, status, body: (
            status,
            re.sub(rb"<Condition>.*</Condition>", b"", body),
        )
        options = {"endpoint_url": proxy.url}
        te.eof(DATA, 3, weights=None).save("s3://bucket/other.zarr", storage_options=options)
        assert_matches(te.load("s3://bucket/other.zarr", storage_options=options), DENSE)


def test_a_bucket_that_may_be_read_and_not_listed(s3, tmp_path):
    def without_listing(path, status, content):
        if status != 404 and "list-type" not in path:
            return status, content
        refused.append(path)
        return 403, b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"

    with FaultyProxy(s3[0]) as proxy:
        proxy.amend, refused, options = without_listing, [], {"endpoint_url": proxy.url}
        settings = {"weights": None, "storage_options": options, "checkpoint": tmp_path / "c"}
        settings["checkpoint_storage_options"] = {}
        assert_matches(te.eof("s3://bucket/a.zarr", 3, **settings), DENSE)
        refused.clear()
        with pytest.raises(te.InputError, match="right to list"):
            te.eof("s3://bucket/none.zarr", 3, storage_options=options)
        assert max(map(refused.count, refused)) <= 2  # once for each way to open it
