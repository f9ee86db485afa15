"""Only "not found" means absent: outages, expired credentials and denials say what they are."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from benchmarks.http_servers import FaultyProxy, served
from benchmarks.processes import ENVIRONMENT, free_port
from oracle import assert_matches, dense_eof
from samples import field, write_zarr
from teraeof.cli.main import main
from teraeof.sources import locations, store_failures
from unattended.servers import s3_error, s3_server

pytestmark = pytest.mark.slow
RAIN = np.random.default_rng(0).gamma(2, size=(40, 3)) @ np.arange(1, 91).reshape(3, 30) ** 0.5
RAIN[30:] = 0  # Zarr omits this chunk
DRY_DAYS_ALLOWED = {"weights": None, "allow_absent_chunks": True}


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    """Yield the port of an S3 server and its file system, with rain, files and a result there."""
    import s3fs

    folder = tmp_path_factory.mktemp("bucket")
    encoding = {"pr": {"chunks": (10, 30), "_FillValue": None, "fill_value": 0.0}}
    rain = xr.Dataset({"pr": (("time", "x"), RAIN)})
    with pytest.warns(UserWarning, match="Consolidated"):
        rain.to_zarr(folder / "pr.zarr", encoding=encoding)
    write_zarr(field(), folder / "sst.zarr", {"time": 40}, 2)
    field().to_netcdf(folder / "sst.nc")
    field()[:, 0, :3].to_pandas().to_csv(folder / "sst.csv")
    te.eof(field(), 2).save(folder / "r.zarr")

    with pytest.MonkeyPatch.context() as patch, s3_server() as port:
        for name, value in (ENVIRONMENT | {"AWS_MAX_ATTEMPTS": "1"}).items():
            patch.setenv(name, value)
        # A request that has lost its endpoint must fail, and not go to Amazon.
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
        patch.setattr(locations, "_FIRST_WAIT_SECONDS", 0)
        patch.setattr(s3fs.S3FileSystem, "retries", 1)
        system = s3fs.S3FileSystem(endpoint_url=f"http://127.0.0.1:{port}")
        system.mkdir("bucket")
        system.put(f"{folder}/", "bucket/", recursive=True)
        yield port, system


@pytest.fixture
def proxy(bucket):
    with FaultyProxy(bucket[0]) as proxy:
        proxy.options = {"endpoint_url": proxy.url}
        yield proxy


def test_archived_chunks_do_not_read_as_dry(bucket, proxy):
    _, system = bucket
    system.copy("bucket/pr.zarr", "bucket/old.zarr", recursive=True)
    fit = {"storage_options": proxy.options, **DRY_DAYS_ALLOWED}
    assert_matches(te.eof("s3://bucket/old.zarr", 2, **fit), dense_eof(RAIN, 2))

    chunk = "bucket/old.zarr/pr/c/0/0"
    system.pipe_file(chunk, system.cat_file(chunk), StorageClass="GLACIER")
    with pytest.raises(te.ReadError, match=r"pr/c/0/0.*storage class"):
        te.eof("s3://bucket/old.zarr", 2, **fit)


def test_a_denial_is_no_absence_where_the_store_says_not_found(proxy):
    denial = s3_error(403, "AccessDenied")
    proxy.amend = lambda path, *answer: denial if path.endswith("pr/c/0/0") else answer
    with pytest.raises(te.ReadError, match="pr/c/0/0"):
        te.eof("s3://bucket/pr.zarr", 2, storage_options=proxy.options, **DRY_DAYS_ALLOWED)


def without_listing(path, status, content):
    is_denied = status == 404 or "list-type" in path or path.endswith("sst/1.0.0")
    return s3_error(403, "AccessDenied") if is_denied else (status, content)


def test_a_bucket_that_denies_absent_chunks_is_not_read_as_dry_in_silence(proxy):
    proxy.amend = without_listing
    with pytest.raises(te.ReadError, match="may not be listed"):
        te.eof("s3://bucket/pr.zarr", 2, weights=None, storage_options=proxy.options)
    with pytest.warns(te.DataWarning, match="denied to you also reads as 0.0"):
        result = te.eof("s3://bucket/pr.zarr", 2, storage_options=proxy.options, **DRY_DAYS_ALLOWED)
    assert_matches(result, dense_eof(RAIN, 2))


def test_nor_are_several_stores_in_such_a_bucket(bucket, proxy):
    direct = {"endpoint_url": f"http://127.0.0.1:{bucket[0]}"}
    urls = [f"s3://bucket/half_{number}.zarr" for number in range(2)]
    for url, half in zip(urls, (field(48)[:24], field(48)[24:]), strict=True):
        half.to_dataset().to_zarr(url, storage_options=direct, zarr_format=2)

    proxy.amend = without_listing
    with pytest.warns(te.DataWarning, match="denied to you also reads as") as heard:
        te.eof(urls, 2, storage_options=proxy.options, **DRY_DAYS_ALLOWED)
    assert [warning.category for warning in heard].count(te.DataWarning) == 1


def test_a_denied_chunk_of_a_dask_array_is_not_missing_data(proxy):
    opened = xr.open_zarr("s3://bucket/sst.zarr", storage_options=proxy.options)
    proxy.amend = without_listing
    with pytest.raises(te.ReadError, match=r"sst/1\.0\.0"):
        te.eof(opened.sst * 2, 2)


def test_a_source_that_is_removed_in_mid_read_is_not_missing_data(proxy):
    opened = xr.open_zarr("s3://bucket/sst.zarr", storage_options=proxy.options)
    gone = s3_error(404, "NoSuchKey")
    proxy.amend = lambda path, *answer: answer if path.endswith("sst/0.0.0") else gone
    with pytest.raises(te.ReadError, match="has been removed"):
        te.eof(opened.sst, 2)


COMMANDS = [
    "eof s3://bucket/sst.zarr",
    "eof s3://bucket/sst.nc",
    "eof s3://bucket/*.nc",
    "eof s3://bucket/sst.csv",
    "eof {local} --out s3://bucket/new.zarr",
    "eof {local} --checkpoint s3://bucket/checkpoint",
    "eof {local} --start s3://bucket/r.zarr",
    "eof {local} --grid s3://bucket/sst.nc",
    "project s3://bucket/r.zarr {local}",
    "regress {local} s3://bucket/r.zarr --out {local}.map.nc",
    "compare {local}.modes.nc s3://bucket/sst.zarr",
]
TROUBLES = {
    "an outage": (s3_error(503, "ServiceUnavailable"), "is out of reach"),
    "an expired token": (s3_error(400, "ExpiredToken", "The token has expired."), "have expired"),
    "no server": (None, "is out of reach"),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_passing_trouble_exits_1_with_its_cause(trouble, proxy, tmp_path, capsys):
    answer, words = TROUBLES[trouble]
    proxy.amend = lambda *_: answer
    endpoint = proxy.url if answer else f"http://127.0.0.1:{free_port()}"
    field().to_netcdf(tmp_path / "a.nc")
    te.eof(field(), 2).save(tmp_path / "a.nc.modes.nc")

    for command in COMMANDS:
        line = f"{command} --endpoint-url {endpoint}".format(local=tmp_path / "a.nc")
        status = main(line.split())
        assert (command, status, words in capsys.readouterr().err) == (command, 1, True)


def test_a_denial_exits_2(proxy, tmp_path):
    proxy.amend = lambda *_: s3_error(403, "AccessDenied")
    field().to_netcdf(tmp_path / "a.nc")
    te.eof(field(), 2).save(tmp_path / "a.nc.modes.nc")

    for command in COMMANDS:
        line = f"{command} --endpoint-url {proxy.url}".format(local=tmp_path / "a.nc")
        assert (command, main(line.split())) == (command, 2)


def test_googles_answer_to_an_old_token_counts_as_expired():
    retry = pytest.importorskip("gcsfs.retry")
    error = retry.HttpError({"code": 401, "message": "Invalid Credentials"})
    assert store_failures.classify(error) == "expired"


@pytest.mark.parametrize("name", ["none.zarr", "none.nc", "none.csv"])
def test_an_absent_source_is_bad_input(name, proxy):
    assert main(["eof", f"s3://bucket/{name}", "--endpoint-url", proxy.url]) == 2


def test_a_web_servers_outage_is_no_absence(tmp_path, monkeypatch):
    monkeypatch.setattr(locations, "_FIRST_WAIT_SECONDS", 0)
    with served(str(tmp_path)) as web:
        web.broken = "/"
        for name in ("a.zarr", "a.nc", "a.csv"):
            with pytest.raises(ConnectionError, match=r"out of reach.*503"):
                te.eof(f"{web.url}/{name}")
