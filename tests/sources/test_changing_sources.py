"""A source that changes under a run or a checkpoint, and secrets in its URL."""

import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import teraeof as te
from samples import assert_same_modes, field, write_zarr
from teraeof.options import Options
from teraeof.sources.identity import identify_source
from teraeof.sources.locations import is_transient, redact
from teraeof.sources.opening.variables import open_field

DATA = field()
STREAMED = {"solver": "krylov", "cache": False}


def after_the_survey(change):
    """Return a progress callback that makes a change once, when the first pass is done."""
    pending = [change]

    def listen(event):
        if event.done and pending:
            pending.pop()()

    return listen


@pytest.mark.parametrize("options", [{}, {"resample": "QS"}], ids=["stored", "means"])
def test_a_rewritten_source_is_reported(options, layout, tmp_path):
    path = write_zarr(DATA, tmp_path / "a.zarr", {"time": 12, "lat": 4})
    array = zarr.open_array(f"{path}/sst", mode="r+")
    cells = slice(None) if options else 7  # of stored values, one is enough
    rewrite = after_the_survey(lambda: array.__setitem__((100, cells, cells), 290))
    with pytest.raises(te.ReadError, match="rewritten during the run"):
        te.eof(path, 3, progress=rewrite, **STREAMED, **options)


@pytest.mark.parametrize("options", [{}, {"resample": "QS"}], ids=["stored", "means"])
@pytest.mark.parametrize("corrected", [-DATA, DATA[:, ::-1]], ids=["sign", "north to south"])
def test_the_same_values_in_other_places_or_signs_are_reported(corrected, options, tmp_path):
    path = write_zarr(DATA, tmp_path / "a.zarr", {"time": 12})
    array = zarr.open_array(f"{path}/sst", mode="r+")
    rewrite = after_the_survey(lambda: array.__setitem__(..., corrected.values))
    with pytest.raises(te.ReadError, match="rewritten during the run"):
        te.eof(path, 3, progress=rewrite, **STREAMED, **options)


def test_an_append_does_no_harm(tmp_path):
    path = write_zarr(DATA[:100], tmp_path / "a.zarr", {"time": 16}, 2)
    append = after_the_survey(lambda: DATA[100:].to_zarr(path, append_dim="time"))
    assert_same_modes(te.eof(path, 3, progress=append, **STREAMED), te.eof(DATA[:100], 3), 1e-4)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_checkpoint_belongs_to_its_very_cells(chunks, tmp_path):
    path = write_zarr(DATA.drop_vars(["lat", "lon"]), tmp_path / "a.zarr", {"time": 16})
    array = xr.open_zarr(path, chunks=chunks).sst
    for _ in range(2):
        te.eof(array[..., :10], 2, weights=None, checkpoint=tmp_path / "c")
    with pytest.raises(te.InputError, match="the cells' digest has changed"):
        te.eof(array[..., 10:], 2, weights=None, checkpoint=tmp_path / "c")


def test_each_digest_of_a_source_changes_only_with_its_own_subject():
    def changed_entries(array):
        before = identify_source(open_field(DATA, Options()))
        after = identify_source(open_field(array, Options()))
        return {key for key in before if before[key] != after[key]}

    assert changed_entries(DATA.copy()) == set()
    assert changed_entries(DATA + 1) == {"the data's digest"}
    assert changed_entries(DATA.assign_coords(height=2.0)) == {"the cells' digest"}
    shifted = DATA.assign_coords(lon=DATA.lon + 1)
    assert changed_entries(shifted) == {"the coordinates' digest", "the cells' digest"}


def test_a_checkpoint_sees_through_a_chained_url(tmp_path):
    for name, data in (("a", DATA), ("b", DATA * 2)):
        write_zarr(data, tmp_path / name / "x.zarr", {"time": 16}, 2)
        shutil.make_archive(tmp_path / name, "zip", tmp_path / name)
    first, second = (f"zip://x.zarr::file://{tmp_path}/{name}.zip" for name in "ab")
    result = te.eof(first, 2, checkpoint=tmp_path / "c")
    np.testing.assert_allclose(te.eof(first, 2, checkpoint=tmp_path / "c").pcs, result.pcs)
    with pytest.raises(te.InputError, match="digest has changed"):
        te.eof(second, 2, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    "url,shown",
    [
        ("https://TOKEN@host/a.zarr", "https://host/a.zarr"),
        ("s3://key:se/cr+et@bucket/a.zarr", "s3://bucket/a.zarr"),
        (
            "simplecache::https://me:p@ss@host:80/a?X-Amz-Signature=1&b=2",
            "simplecache::https://host:80/a",
        ),
        ("https://host/a.zarr?0123456789abcdef", "https://host/a.zarr"),
        ("https://host/a.zarr#access_token=1", "https://host/a.zarr"),
        ("https://host:80/data@v2/a.zarr", "https://host:80/data@v2/a.zarr"),
        ("abfs://box@account.dfs.example/a.zarr", "abfs://box@account.dfs.example/a.zarr"),
    ],
)
def test_secrets_are_cut_from_urls(url, shown):
    assert redact(f"at '{url}': gone") == f"at '{shown}': gone"


@pytest.mark.parametrize(
    "error", [PermissionError(), OSError("Forbidden: b/o"), OSError("AccessDenied")]
)
def test_a_refusal_of_permission_is_not_retried(error):
    assert not is_transient(error)
