import json
import logging
import shutil
import traceback

import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr

import dslsdp
from dslsdp.location import Location
from tests.support.data import blobs, store
from tests.support.processes import SECRET, dslsdp_command

X, _ = blobs(3000, spread=2.5)


@pytest.fixture(scope="module")
def url(s3):
    return store("s3://bucket/x.zarr", X, chunks=(800, 3), storage_options=s3)


@pytest.mark.usefixtures("small_tasks", "small_sample")
@pytest.mark.parametrize("remote", [False, True])
def test_in_and_out_give_the_labels_of_threads(remote, url, s3, cluster, caplog, monkeypatch):
    monkeypatch.setattr("dslsdp.passes.blocks._DRIVER_NUMBERS", 500)  # shuffle through S3 too
    out, client = f"s3://bucket/out-{remote}", cluster.client if remote else None
    with caplog.at_level(logging.INFO, "dslsdp"):
        result = dslsdp.fit(url, 3, epochs="all", out=out, storage_options=s3, client=client)
    assert "shuffle" in caplog.text
    expected = dslsdp.fit(X, 3, epochs="all").labels
    assert np.array_equal(dslsdp.load(out, storage_options=s3).labels, expected)
    assert np.array_equal(xr.open_zarr(out, storage_options=s3).labels, expected)
    bucket = s3fs.S3FileSystem(skip_instance_cache=True, **s3)
    files = bucket.find(out)
    assert not [name for name in files if "/work/" in name]
    written = [bucket.cat(name).decode("latin-1") for name in files]
    logs = [process.log.read_text() for process in cluster.started]
    shown = [repr(result), result._repr_html_(), repr(dict(result.labels.dask)), caplog.text]
    assert not any(SECRET in text or s3["key"] in text for text in written + logs + shown)


def test_an_open_array_and_a_zip_on_s3(url, s3, tmp_path):
    archive = shutil.make_archive(tmp_path / "x", "zip", store(tmp_path / "in/x", X).parent)
    s3fs.S3FileSystem(**s3).put(archive, "bucket/x.zip")
    expected = dslsdp.fit(X, 3).labels
    opened = zarr.open_array(url, mode="r", storage_options=s3)
    assert np.array_equal(dslsdp.fit(opened, 3).labels, expected)
    assert np.array_equal(dslsdp.fit("s3://bucket/x.zip", 3, storage_options=s3).labels, expected)


def test_the_cli_takes_credentials_from_the_environment(url, s3):
    env = {"AWS_ACCESS_KEY_ID": s3["key"], "AWS_SECRET_ACCESS_KEY": SECRET}
    env["AWS_ENDPOINT_URL"] = s3["endpoint_url"]
    done = dslsdp_command("fit", url, "-k", 3, "--out", "s3://bucket/cli", "--json", "-v", env=env)
    assert json.loads(done.stdout)["sizes"] == dslsdp.fit(X, 3).sizes.tolist()
    assert SECRET not in done.stdout + done.stderr


def test_foreign_objects_are_not_replaced(url, s3):
    with pytest.raises(dslsdp.DslsdpError, match="not a dslsdp result"):
        dslsdp.fit(X, 3, out=url, overwrite=True, storage_options=s3)


@pytest.mark.parametrize(
    ("path", "extra"),
    [
        ("s3://bucket/none", {}),
        ("s3://no-bucket/x", {}),
        (f"s3://me:{SECRET}@bucket/x?token={SECRET}", {}),
        (f"s3://me:a/{SECRET}/b@bucket/x", {}),
        ("s3://bucket/x.zarr", {"config_kwargs": {"signature_version": SECRET}}),
    ],
)
def test_errors_hold_no_credentials(path, extra, s3):
    with pytest.raises(dslsdp.DslsdpError) as caught:
        dslsdp.fit(path, 3, storage_options=s3 | extra)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_a_signed_url_keeps_its_query_at_the_end_and_out_of_sight():
    inside = Location.of("https://host:8443/a@b/x.zarr?sig=abc") / "zarr.json"
    assert inside.url == "https://host:8443/a@b/x.zarr/zarr.json?sig=abc"
    assert repr(inside) == "https://host:8443/a@b/x.zarr/zarr.json"


def test_a_library_error_that_quotes_a_secret_is_scrubbed():
    location = Location.of("s3://bucket/x", {"client_kwargs": {"token": SECRET}})
    with pytest.raises(dslsdp.DslsdpError, match=r"bad token \*\*\*"), location.explained("read"):
        raise ValueError(f"bad token {SECRET}")
