"""Azure, Google's store, the Hugging Face Hub and the web, each through its own client."""

import os
import sys
from contextlib import ExitStack
from dataclasses import replace

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

import dslsdp
from dslsdp.errors import AccessDeniedError
from dslsdp.location import Location
from dslsdp.sources.protocol import Reading
from dslsdp.sources.rows import open_source
from tests.support import services
from tests.support.data import blobs
from tests.support.processes import SECRET, run
from tests.support.proxy import Proxy, Reply
from tests.support.reading import values_of

pytestmark = pytest.mark.slow

X, TRUTH = blobs(600)
WRITERS = {
    "x.npy": np.save,
    "x.parquet": lambda path, rows: frame(rows).to_parquet(path, compression=None),
    "x.zarr": lambda path, rows: zarr.create_array(
        path, data=rows, chunks=(50, 5), shards=(300, 5), compressors=None, overwrite=True
    ),
}
MOCKS = ["google", "hub", "web"]


def frame(rows):
    return pd.DataFrame(rows).rename(columns=str)


@pytest.fixture
def serve(tmp_path):
    """Serves the test's folder as a store. Gives its URL, its options and the server."""

    def start(store):
        server = stack.enter_context(Proxy({"endpoint_url": ""}))
        server.fault, at = getattr(services, store)(tmp_path), server.options["endpoint_url"]
        url, options = {
            "google": ("gs://bucket", {"endpoint_url": at, "token": "anon"}),
            "hub": ("hf://datasets/team/set", {"endpoint": at, "token": SECRET}),
            "web": (at, {}),
        }[store]
        return url, options, server

    with ExitStack() as stack:
        yield start


@pytest.fixture
def publish(request, tmp_path, serve):
    """Puts the test's folder in a store, and gives the URL and options of a name in it."""
    served = {"disk": (str(tmp_path), None)}

    def put(store, name):
        if store == "azure":
            options = request.getfixturevalue("azure")
            top = Location.of(f"az://container/{tmp_path.name}", options)
            for file in Location.of(tmp_path).files():
                (top / file).write((tmp_path / file).read_bytes())
            return f"{top}/{name}", options
        if store not in served:
            served[store] = serve(store)[:2]
        return f"{served[store][0]}/{name}", served[store][1]

    return put


@pytest.mark.parametrize("store", ["s3", "azure"])
@pytest.mark.parametrize("name", ["x.parquet", "x.zarr"])
def test_a_fit_and_its_export_stay_in_the_store(store, name, request, tmp_path):
    options = request.getfixturevalue(store)
    top = {"s3": "s3://bucket", "azure": "az://container"}[store] + f"/{tmp_path.name}"
    WRITERS[name](tmp_path / name, X)
    fsspec.url_to_fs(top, **options)[0].put(f"{tmp_path}/", top, recursive=True)
    data, how = f"{top}/{name}", {"overwrite": True, "storage_options": options}
    for k in 5, 3:  # the second replaces all that the first wrote
        result = dslsdp.fit(data, k, out=f"{top}/out", **how)
        result.export(f"{top}/clusters", data, by_cluster=True, **how)
    result.export(f"{top}/rows.parquet", data, **how)
    assert np.array_equal(dslsdp.load(f"{top}/out", storage_options=options).labels, TRUTH)
    assert not [file for file in Location.of(top, options).files() if "work/" in file]
    rows = pd.read_parquet(f"{top}/rows.parquet", storage_options=options)
    assert np.array_equal(rows.cluster, TRUTH)
    rows = pd.read_parquet(f"{top}/clusters", storage_options=options)
    assert sorted(rows.cluster) == sorted(TRUTH)


@pytest.mark.parametrize("store", MOCKS)
@pytest.mark.parametrize("name", WRITERS)
def test_the_values_are_those_written(store, name, tmp_path, publish):
    WRITERS[name](tmp_path / name, X)
    url, options = publish(store, name)
    np.testing.assert_array_equal(values_of(url, storage_options=options)[0], X)


@pytest.mark.parametrize("store", ["disk", "azure", *MOCKS])
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_replaced_by_one_of_its_size_is_noticed(store, name, tmp_path, publish):
    WRITERS[name](tmp_path / name, X)
    for file in tmp_path.rglob("*"):
        os.utime(file, (1e9, 1e9))  # since a disk's clock may tick slowly
    url, options = publish(store, name)
    reader, region = open_source(url, Reading(storage_options=options)).reader, np.s_[0:99, 0:5]
    np.testing.assert_array_equal(reader.read(region), X[region])
    WRITERS[name](tmp_path / name, X[::-1].copy())
    publish(store, name)
    with pytest.raises(dslsdp.DslsdpError, match="changed while it was being read"):
        reader.read(region)


@pytest.mark.parametrize("store", ["google", "hub"])
def test_a_denial_is_not_taken_for_an_outage(store, serve, caplog):
    url, options, server = serve(store)
    server.fault = lambda request: Reply(403, {}, b"Not allowed.")
    with pytest.raises(AccessDeniedError, match="HTTP 403"):
        dslsdp.fit(f"{url}/x.parquet", 3, storage_options=options)
    assert "Trying again" not in caplog.text


@pytest.mark.parametrize("as_list", [False, True])
def test_the_hub_is_listed_no_more_for_many_files_than_for_few(as_list, tmp_path, serve):
    (url, options, server), calls = serve("hub"), []
    for count in 2, 20:
        (tmp_path / f"in-{count}").mkdir()
        names = [f"in-{count}/{number:02}.parquet" for number in range(count)]
        for name, rows in zip(names, np.split(X, count), strict=True):
            frame(rows).to_parquet(tmp_path / name)
        data = [f"{url}/{name}" for name in names] if as_list else f"{url}/in-{count}"
        np.testing.assert_array_equal(values_of(data, storage_options=options)[0], X)
        requests = server.taken()
        calls.append(sum(request.key.startswith("/api/") for request in requests))
        assert {request.headers["Authorization"] for request in requests} == {f"Bearer {SECRET}"}
    assert calls[1] <= calls[0] <= 10


@pytest.mark.parametrize("store", MOCKS)
def test_a_pass_reads_little_more_than_the_features(store, tmp_path, serve):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4000, 128)).astype("f4")
    table = pd.DataFrame({"vector": list(values), "text": [rng.bytes(512).hex() for _ in values]})
    table.to_parquet(tmp_path / "x.parquet", row_group_size=1000, use_dictionary=False)
    url, options, server = serve(store)
    found = values_of(f"{url}/x.parquet", storage_options=options)[0]
    np.testing.assert_array_equal(found, values)
    assert sum(request.sent for request in server.taken()) <= 1.2 * values.nbytes


def test_a_copy_on_azure_is_waited_for(azure, tmp_path):
    before, _, endpoint = azure["connection_string"].partition("BlobEndpoint=")
    server, _, account = endpoint.rpartition("/")
    looks = []

    def slow_copy(request):
        reply = request.forward()
        if request.method == "HEAD" and request.key.endswith("/new/x"):
            looks.append("pending" if len(looks) < 2 else "success")
            return replace(reply, headers=reply.headers | {"x-ms-copy-status": looks[-1]})
        return reply

    with Proxy({"endpoint_url": server}) as proxy:
        proxy.fault = slow_copy
        text = f"{before}BlobEndpoint={proxy.options['endpoint_url']}/{account}"
        top = Location.of(f"az://container/{tmp_path.name}", {"connection_string": text})
        (top / "old/x").write(b"abc")
        (top / "old").copy_files({"x": 3}, top / "new")
        assert looks == ["pending", "pending", "success"]
        assert (top / "new/x").read() == b"abc"


def test_a_missing_client_is_named_by_its_extra():
    script = "import sys; sys.modules['adlfs'] = None; import dslsdp; dslsdp.fit('az://c/x', 2)"
    assert "needs the 'azure' extra" in run(sys.executable, "-c", script).stderr
