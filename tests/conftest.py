import os

import numpy as np
import pytest
from hypothesis import settings

# Tests contact nothing but their own servers on loopback.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", RAY_USAGE_STATS_ENABLED="0", MPLBACKEND="Agg")
os.environ.update(NO_GCE_CHECK="true", GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false")
os.environ.update(HF_HUB_DISABLE_TELEMETRY="1")
os.environ.pop("DASK_SCHEDULER_ADDRESS", None)

pytest_plugins = ["tests.support.helm"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"cluster", "s3", "azure", "job", "helm", "public"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def public():
    """Loads one of the public data sets by name."""
    folder = os.environ.get("DSLSDP_DATA")
    if not folder:
        pytest.skip("set DSLSDP_DATA to the folder of public data sets")
    return lambda name: dict(np.load(os.path.join(folder, f"{name}.npz")))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """`dask scheduler` and two `dask worker` processes, which tests must leave running."""
    from tests.support.processes import Cluster

    with Cluster(tmp_path_factory.mktemp("cluster"), workers=2) as running:
        yield running


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """The storage options of an S3 server that has a bucket called `bucket`."""
    from tests.support.processes import s3_server

    with s3_server(tmp_path_factory.mktemp("s3")) as options:
        yield options


@pytest.fixture(scope="session")
def azure(tmp_path_factory):
    """The storage options of an Azure emulator that has a container called `container`."""
    from tests.support.processes import azure_server

    with azure_server(tmp_path_factory.mktemp("azure")) as options:
        yield options


@pytest.fixture
def proxy(s3):
    """A proxy before that server, which counts requests and can spoil them."""
    from tests.support.proxy import Proxy

    with Proxy(s3) as running:
        yield running


@pytest.fixture
def small_tasks(monkeypatch):
    """Tasks of a few hundred rows, so that small data takes the paths that large data does."""
    monkeypatch.setattr("dslsdp.sources.grid.TASK_BYTES", 64 * 150)


@pytest.fixture
def small_sample(monkeypatch):
    """A sample of 1,000 rows, so that small data does not fit in it."""
    from tests.support.driver import SMALL_SAMPLE

    for name, value in SMALL_SAMPLE.items():
        monkeypatch.setattr(name, value)
