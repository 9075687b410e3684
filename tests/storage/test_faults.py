"""An object store that stalls, fails, refuses, or does less than it says."""

import json
import logging
import re
import ssl
import sys
import time
from collections import Counter
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import zarr

import dslsdp
from dslsdp.location import Location
from tests.support.data import blobs
from tests.support.processes import SECRET, Processes, free_port, run, wait_until
from tests.support.programs import program
from tests.support.proxy import LOST, SILENCE, Proxy, Reply
from tests.support.reading import values_of

X, TRUTH = blobs(600)
FRAME = pd.DataFrame(X).rename(columns=str)
WRITERS = {
    "x.npy": lambda path: np.save(path, X),
    "x.parquet": FRAME.to_parquet,
    "x.arrow": FRAME.to_feather,
    "x.zarr": lambda path: zarr.create_array(path, data=X, chunks=(300, 5)),
    "shards.zarr": lambda path: zarr.create_array(path, data=X, chunks=(50, 5), shards=(300, 5)),
}
SPEED = 30  # of the clock


@pytest.fixture(autouse=True)
def scaled_clock():
    seconds = {"timeout": 15 / SPEED, "patience": 300 / SPEED}
    with dask.config.set({"dslsdp.storage": seconds}):
        yield


@pytest.fixture
def stored(tmp_path, upload):
    def store(name):
        WRITERS[name](tmp_path / name)
        return upload(name)

    return store


@pytest.fixture
def out(tmp_path):
    return f"s3://bucket/{tmp_path.name}-out"


def at_first(fault, times=1):
    """Spoils the first attempts at each request."""
    seen = Counter()

    def spoil(request):
        seen[key := (request.method, request.path, request.headers.get("Range"), request.body)] += 1
        return fault(request) if seen[key] <= times else None

    return spoil


def cut_short(stall):
    def cut(request):
        reply = request.forward()
        has_values = request.method == "GET" and len(reply.body) > 1500
        return replace(reply, cut=len(reply.body) // 2, stall=stall) if has_values else reply

    return cut


@pytest.mark.parametrize("stall", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_a_body_that_is_cut_or_stalls_is_fetched_again(name, stall, stored, proxy, caplog):
    proxy.fault = at_first(cut_short(stall))
    with caplog.at_level(logging.DEBUG, "dslsdp"):
        np.testing.assert_array_equal(values_of(stored(name), storage_options=proxy.options)[0], X)
    assert re.search(f"Cannot read s3://.*{name}.* yet: .*Trying again", caplog.text)
    assert SECRET not in caplog.text


@pytest.mark.parametrize(
    ("status", "code"),
    [(400, "Throttling"), (403, "RequestThrottled"), (400, "BadDigest"), (509, "OverQuota")],
)
def test_what_botocore_would_retry_is_retried(status, code, proxy, out):
    proxy.fault = at_first(lambda request: Reply.error(status, code))
    (file := Location.of(out, proxy.options)).write(b"abc")
    assert file.read() == b"abc"
    assert [request.method for request in proxy.taken()] == ["PUT", "PUT", "GET", "GET"]


@pytest.mark.parametrize("after", [0, 12, 40])
def test_a_minute_of_503_is_waited_out(after, stored, out, proxy, caplog):
    began = []

    def outage(request):
        if len(proxy.requests) > after:
            began.append(time.monotonic())
            return Reply.error(503) if time.monotonic() < began[0] + 60 / SPEED else None

    proxy.fault = outage
    result = dslsdp.fit(stored("x.parquet"), 3, out=out, storage_options=proxy.options)
    assert np.array_equal(result.labels, TRUTH)
    assert "HTTP 503" in caplog.text
    pauses = np.diff([record.created for record in caplog.records])
    assert len(pauses) > 0
    assert pauses.mean() > 10 / SPEED  # many requests fail, and one in each timeout warns


@pytest.mark.parametrize(("reply", "cause"), [(Reply.error(503), "503"), (SILENCE, "Timeout")])
def test_a_fault_that_lasts_is_named(reply, cause, stored, proxy):
    proxy.fault = lambda request: reply if "/c/1" in request.key else None
    message = f"Cannot read .*x.zarr/c/1/0: .*{cause}.*attempts.*dslsdp.storage.patience"
    with dask.config.set({"dslsdp.storage.patience": 1}), pytest.raises(OSError, match=message):
        dslsdp.fit(stored("x.zarr"), 3, storage_options=proxy.options)


def test_an_address_that_never_answered_is_soon_given_up(s3):
    options = s3 | {"endpoint_url": f"http://127.0.0.1:{free_port()}"}
    with (
        dask.config.set({"dslsdp.storage.patience": 3600}),
        pytest.raises(OSError, match="connect"),
    ):
        dslsdp.fit("s3://bucket/x.zarr", 3, storage_options=options)


def test_a_failed_listing_drops_no_part(tmp_path, upload, proxy):
    for name, rows in zip("ab", np.split(X, 2), strict=True):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "x.npy", rows)
    proxy.fault = at_first(lambda request: Reply.error(500))
    for pattern in "*/x.npy", "**/*.npy":
        values = values_of(upload(pattern), storage_options=proxy.options)[0]
        np.testing.assert_array_equal(values, X)


def test_the_reply_to_every_write_is_lost_once(out, proxy, s3):
    dslsdp.fit(X, 2, out=out, storage_options=s3)
    proxy.fault = at_first(lambda r: r.method not in ("GET", "HEAD") and r.forward() and LOST)
    dslsdp.fit(X, 3, out=out, overwrite=True, storage_options=proxy.options)
    assert {"PUT", "DELETE"} <= {request.method for request in proxy.taken()}
    assert np.array_equal(dslsdp.load(out, storage_options=s3).labels, TRUTH)
    assert "work" not in Location.of(out, s3).children()


def test_an_export_that_cannot_remove_old_rows_is_not_marked_complete(out, proxy, s3):
    how = {"by_cluster": True, "overwrite": True, "storage_options": proxy.options}
    dslsdp.fit(X, 6).export(out, X, **how)
    proxy.fault = lambda r: r.method == "DELETE" and "cluster=5" in r.key and Reply.error(403)
    with pytest.raises(dslsdp.DslsdpError, match=r"Cannot remove .* Access is denied"):
        dslsdp.fit(X, 3).export(out, X, **how)
    assert not Location.of(f"{out}/_SUCCESS", s3).exists()


@pytest.mark.parametrize("refuses", ["quoted tags", "every tag"])
def test_a_server_that_refuses_conditions(refuses, out, proxy):
    def strictly(request):
        if '"' in (tag := request.headers.get("If-Match", "")) or (tag and refuses == "every tag"):
            return Reply.error(412)

    proxy.fault = strictly
    if refuses == "quoted tags":
        result = dslsdp.fit(X, 3, out=out, storage_options=proxy.options)
        assert np.array_equal(result.labels, TRUTH)
    else:
        with pytest.raises(dslsdp.DslsdpError, match="times in a row"):
            dslsdp.fit(X, 3, out=out, storage_options=proxy.options)
    assert any("If-Match" in request.headers for request in proxy.taken())


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_or_array_that_may_be_read_but_not_listed(name, stored, proxy):
    def as_on_aws(request):
        reply = request.forward()
        return Reply.error(403) if "list-type" in request.path or reply.status == 404 else reply

    proxy.fault = as_on_aws
    np.testing.assert_array_equal(values_of(stored(name), storage_options=proxy.options)[0], X)


@pytest.mark.parametrize("name", WRITERS)
def test_a_denial_or_a_slip_is_called_by_its_name(name, stored, proxy):
    url = stored(name)
    with pytest.raises(dslsdp.DslsdpError, match=f"no file.* at s3://.*not-{name}. Check the"):
        dslsdp.fit(url.replace(f"/{name}", f"/not-{name}"), 3, storage_options=proxy.options)
    for denied in (lambda r: True), (lambda r: "Range" in r.headers or "/c/" in r.key):
        proxy.fault = lambda request, denied=denied: denied(request) and Reply.error(403)
        with pytest.raises(dslsdp.DslsdpError, match=r"HTTP 403.*credentials") as caught:
            dslsdp.fit(url, 3, storage_options=proxy.options)
        assert not re.search("damaged|truncated", str(caught.value))


@pytest.mark.parametrize("flags", [[], ["--workers=1"]])
def test_sigterm_ends_a_job_whose_store_has_gone_silent(flags, stored, out, proxy, tmp_path):
    stalled = []

    def from_the_first_chunk(request):
        stalled.extend([request] * ("/x.zarr/c/" in request.key))
        return SILENCE if stalled else None

    proxy.fault = from_the_first_chunk
    arguments = ["fit", stored("x.zarr"), "-k3", "--out", out, *flags]
    arguments += ["--storage-options", json.dumps(proxy.options)]
    with Processes(tmp_path) as processes:
        job = processes.start(sys.executable, "-m", "dslsdp", *arguments)
        wait_until(lambda: stalled or job.poll() is not None)
        job.terminate()
        assert job.wait(10) == 143, job.log.read_text()


def test_seconds_must_be_numbers(s3):
    with (
        dask.config.set({"dslsdp.storage.timeout": "soon"}),
        pytest.raises(ValueError, match="soon"),
    ):
        dslsdp.fit("s3://bucket/x.zarr", 3, storage_options=s3)


def test_a_session_token_goes_only_with_its_own_keys(stored, proxy, monkeypatch):
    url = stored("x.parquet")
    monkeypatch.setenv("AWS_SESSION_TOKEN", "token-for-other-keys")
    np.testing.assert_array_equal(values_of(url, storage_options=proxy.options)[0], X)
    assert "token-for-other-keys" not in str([request.headers for request in proxy.taken()])


def test_the_certificates_of_the_aws_config_are_trusted(stored, s3, tmp_path, monkeypatch):
    url, folder = stored("x.parquet"), tmp_path / "tls"
    folder.mkdir()
    (config := folder / "config").write_text(f"[default]\nca_bundle = {folder / 'cert'}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
    monkeypatch.delenv("AWS_CA_BUNDLE", raising=False)
    command = ["req", "-x509", "-nodes", "-newkey", "rsa:2048", "-keyout", "key", "-out", "cert"]
    command += ["-subj", "/CN=tests", "-addext", "subjectAltName=IP:127.0.0.1"]
    run(program("openssl"), *command, cwd=folder, check=True)
    context, server, refusals = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), Proxy(s3), []
    context.load_cert_chain(folder / "cert", folder / "key")
    server.socket = context.wrap_socket(server.socket, True, do_handshake_on_connect=False)
    server.handle_error = lambda *_: refusals.append(repr(sys.exception()))
    with server:
        options = s3 | {"endpoint_url": f"https://127.0.0.1:{server.server_port}"}
        np.testing.assert_array_equal(values_of(url, storage_options=options)[0], X)
    assert not [refusal for refusal in refusals if "UNKNOWN_CA" in refusal]
