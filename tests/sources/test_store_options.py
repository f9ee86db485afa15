"""What reaches fsspec and Icechunk of the user's references and credentials. Nothing is fetched."""

import json
from types import MappingProxyType

import pytest

import teraeof as te
from teraeof.sources.zarr import stores

SERVICE_ACCOUNT = {"type": "service_account", "private_key": "dummy"}
USER = {"type": "authorized_user", "refresh_token": "dummy"}


@pytest.mark.parametrize("mapping", [dict, MappingProxyType])
def test_generated_references_are_refused_in_any_mapping(mapping):
    refs = {".zgroup": json.dumps({"zarr_format": 2})}
    references = mapping({"version": 1, "refs": refs, "gen": [{"key": "{{ i }}"}]})
    with pytest.raises(te.InputError, match="templates"):
        stores.open_reference_store(references, None)


class StorageRequestedError(Exception):
    """Stops the opening before Icechunk has a storage that it could contact."""


@pytest.fixture
def gcs_credentials(monkeypatch):
    """Return a function from gcsfs's token to the credentials that Icechunk is given."""
    icechunk = pytest.importorskip("icechunk")

    def gcs_storage(*, bucket, prefix, **credentials):
        assert (bucket, prefix) == ("bucket", "ice")
        icechunk.gcs_credentials(**credentials)  # raises if Icechunk has no such keywords
        raise StorageRequestedError(credentials)

    def credentials_for(token):
        with pytest.raises(StorageRequestedError) as request:
            stores.open_icechunk_store("gs://bucket/ice", {"token": token})
        return request.value.args[0]

    monkeypatch.setattr(icechunk, "gcs_storage", gcs_storage)
    return credentials_for


def test_icechunk_on_gcs_without_explicit_credentials(gcs_credentials):
    assert gcs_credentials("anon") == {"anonymous": True}
    for token in (None, "google_default", "cloud"):
        assert gcs_credentials(token) == {"from_env": True}


def test_icechunk_on_gcs_gets_the_users_credentials(gcs_credentials, tmp_path):
    path = tmp_path / "key.json"
    path.write_text(json.dumps(SERVICE_ACCOUNT))
    assert gcs_credentials(str(path)) == {"service_account_file": str(path)}
    path.write_text(json.dumps(USER))
    assert gcs_credentials(str(path)) == {"application_credentials": str(path)}
    assert gcs_credentials(SERVICE_ACCOUNT) == {"service_account_key": json.dumps(SERVICE_ACCOUNT)}


@pytest.mark.parametrize("token", ["browser", "dummy" * 100, USER], ids=["browser", "raw", "user"])
def test_a_gcs_token_that_icechunk_cannot_take_is_refused_unquoted(gcs_credentials, token):
    with pytest.raises(te.InputError, match="pass its session") as refusal:
        gcs_credentials(token)
    assert "dummy" not in str(refusal.value)


def test_icechunk_on_s3_gets_what_is_given_under_botos_names():
    endpoint = "http://127.0.0.1:9"
    plain = {"key": "dummy", "secret": "dummy too", "endpoint_url": endpoint, "region": "here"}
    boto = {
        "aws_access_key_id": "dummy",
        "aws_secret_access_key": "dummy too",
        "endpoint_url": endpoint,
        "region_name": "here",
    }
    settings = stores._icechunk_s3_settings({"client_kwargs": boto})
    assert settings == stores._icechunk_s3_settings(plain)
    assert settings["endpoint_url"] == endpoint
    assert "from_env" not in settings


def test_an_aws_profile_is_refused_for_icechunk():
    with pytest.raises(te.InputError, match="AWS_PROFILE"):
        stores._icechunk_s3_settings({"profile": "archive"})
