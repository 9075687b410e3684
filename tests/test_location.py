import base64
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
from dslsdp.location import Location, redact
from tests.support import services
from tests.support.data import blobs, store
from tests.support.processes import SECRET, dslsdp_command
from tests.support.proxy import Proxy, Reply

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


@pytest.mark.parametrize("name", ["q?x", "part-?.npy", f"x?sig={SECRET}"], ids=range(3))
def test_a_question_mark_on_an_object_store_is_refused_before_anything_is_written(name, s3):
    for data, out in (X, f"s3://bucket/asked/{name}"), (f"s3://bucket/asked/{name}", None):
        with pytest.raises(dslsdp.DslsdpError, match=r'has a "\?"') as caught:
            dslsdp.fit(data, 3, out=out, storage_options=s3)
        assert SECRET not in str(caught.value)
    assert not Location.of("s3://bucket/asked", s3).exists()


def test_a_signed_url_keeps_its_query_at_the_end_and_out_of_sight():
    inside = Location.of("https://host:8443/a@b/x.zarr?sig=abc") / "zarr.json"
    assert inside.address == "https://host:8443/a@b/x.zarr/zarr.json?sig=abc"
    assert repr(inside) == "https://host:8443/a@b/x.zarr/zarr.json"


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        *((f"ftp://me:a{c}b@host:21/x", "ftp://host:21/x") for c in [*" '\"/?#@:\n", "://", "::"]),
        ("ftp://me@mail.org:a/b@host/x", "ftp://host/x"),
        ("https://a token@host/x", "https://host/x"),
        ("https://me:pw@host/x?sig=a 'b'@c&next=https://other/", "https://host/x"),
        ("zip://in/x::https://me:a b@host/x.zip?sig=a b", "zip://in/x::https://host/x.zip"),
        ("simplecache::https://me:a b@host/x", "simplecache::https://host/x"),
        ("https://me:pw@mirror/https://host/x", "https://mirror/https://host/x"),
        ("s3://bucket/x.npy?versionId=3", "s3://bucket/x.npy"),
        ("http://[::1]:80/a@b", None),
        ("hf://datasets/team/set@v2/x", None),
        ("abfss://container@account.dfs.core.windows.net/x", None),
        ("/a:b@c/x?y", None),
    ],
)
def test_a_url_is_taken_apart_and_put_together_again(given, shown):
    location = Location.of(given)
    assert (location.url, repr(location), location.address) == (shown or given,) * 2 + (given,)
    assert redact(f"--out={given}") == f"--out={shown or given}"


@pytest.mark.slow
@pytest.mark.parametrize("password", ["open sesame", "open'sesame", 'open"sesame', "open/sesame"])
def test_a_password_reaches_only_the_server(password, tmp_path, caplog):
    np.save(tmp_path / "x.npy", X)
    with Proxy({"endpoint_url": ""}) as server, caplog.at_level(logging.DEBUG, "dslsdp"):
        server.fault, shown = services.web(tmp_path), []
        url = f"http://me:{password}@127.0.0.1:{server.server_port}/x.npy?sig=shut sesame"
        if "/" not in password:  # which no HTTP client takes
            shown += [str(dslsdp.fit(url, 3, out=tmp_path / "out", effort="quick"))]
            login = f"Basic {base64.b64encode(f'me:{password}'.encode()).decode()}"
            assert {request.headers["Authorization"] for request in server.taken()} == {login}
        server.fault = lambda request: Reply.error(403)
        with pytest.raises(dslsdp.DslsdpError, match=r"127\.0\.0\.1:\d+/x\.npy") as caught:
            dslsdp.fit(url, 3)
    shown += [caplog.text, *traceback.format_exception_only(caught.value)]
    shown += [str(file.read_bytes()) for file in tmp_path.rglob("*") if file.is_file()]
    assert not [text for text in shown if "sesame" in text]


def test_a_library_error_that_quotes_a_secret_is_scrubbed():
    location = Location.of("s3://bucket/x", {"client_kwargs": {"token": SECRET}})
    with pytest.raises(dslsdp.DslsdpError, match=r"bad token \*\*\*"), location.explained("read"):
        raise ValueError(f"bad token {SECRET}")
