"""Real processes on loopback. Each is ended by its own id."""

import base64
import http.client
import os
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from unittest import SkipTest

import psutil
from distributed import Client

from tests.support.programs import program

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
SECRET = "s3cr3t-value-for-tests"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(*command, env=None, **options):
    environment = os.environ | (env or {})
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=environment, **options
    )


def dslsdp_command(*arguments, **options):
    return run(BIN / "dslsdp", *arguments, **options)


def isolated_python():
    """Ray probes for this machine's address as it starts, so it gets a network of its own."""
    raise_loopback = (
        "import fcntl, os, socket, struct, sys;"
        "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41));"  # SIOCSIFFLAGS
        "os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
    )
    isolated = ["unshare", "--map-root-user", "--net", sys.executable, "-c", raise_loopback]
    if sys.platform != "linux" or run(*isolated, "-c", "").returncode:
        raise SkipTest("a loopback-only network namespace (unshare -n) is not allowed here")
    return isolated


def kill(process):
    """End a process and the ones that it started."""
    with suppress(psutil.NoSuchProcess):
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
    process.kill()
    process.wait()


class Processes:
    def __init__(self, folder):
        self.folder, self.started = Path(folder), []

    def start(self, *command, env=None, **options):
        """The process, whose output goes to the file at its `log`."""
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as file:
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)} | (env or {})
            process = subprocess.Popen(
                list(map(str, command)), stdout=file, stderr=file, env=environment, **options
            )
        process.log = log
        self.started.append(process)
        return process

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            kill(process)


class Cluster(Processes):
    def __init__(self, folder, workers):
        super().__init__(folder)
        self._count, self.workers = workers, []

    def __enter__(self):
        port = free_port()
        self.address = f"tcp://127.0.0.1:{port}"
        try:
            self.scheduler = self.start(BIN / "dask", "scheduler", f"--port={port}", *LOOPBACK)
            for _ in range(self._count):
                self.add_worker()
            self.client = Client(self.address, set_as_default=False, timeout=120)
            wait_until(lambda: len(self.client.nthreads()) == self._count)
        except BaseException:
            super().__exit__()
            raise
        return self

    def add_worker(self, *flags, **options):
        command = (BIN / "dask", "worker", self.address, "--nthreads=1", "--no-nanny", *LOOPBACK)
        self.workers.append(self.start(*command, *flags, **options))
        return self.workers[-1]

    def tasks(self):
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def __exit__(self, *_):
        self.client.close()
        super().__exit__()


@contextmanager
def s3_server(folder):
    """The storage options of a minio that has a bucket called `bucket`."""
    import s3fs

    minio = program("minio")
    address, key = f"127.0.0.1:{free_port()}", "test-key-id"
    environment = {"MINIO_ROOT_USER": key, "MINIO_ROOT_PASSWORD": SECRET}
    environment |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CI_CD": "on"}
    options = {"key": key, "secret": SECRET, "endpoint_url": f"http://{address}"}

    def ready():
        assert server.poll() is None, server.log.read_text()
        with suppress(OSError), closing(http.client.HTTPConnection(address)) as connection:
            connection.request("GET", "/minio/health/cluster")
            return connection.getresponse().status == 200

    with Processes(folder) as processes:
        flags = ["--quiet", "--address", address, "--certs-dir", Path(folder, "certs")]
        server = processes.start(minio, "server", *flags, Path(folder, "data"), env=environment)
        wait_until(ready)
        s3fs.S3FileSystem(**options).mkdir("bucket")
        yield options


@contextmanager
def azure_server(folder):
    """The storage options of an Azurite that has a container called `container`."""
    import adlfs

    azurite, port, key = program("azurite-blob"), free_port(), base64.b64encode(SECRET.encode())
    flags = ["--blobHost", "127.0.0.1", "--blobPort", port, "--disableTelemetry", "--silent"]
    flags += ["--inMemoryPersistence", "--skipApiVersionCheck"]
    text = f"DefaultEndpointsProtocol=http;AccountName=tests;AccountKey={key.decode()};"
    options = {"connection_string": f"{text}BlobEndpoint=http://127.0.0.1:{port}/tests"}
    with Processes(folder) as processes:
        account = {"AZURITE_ACCOUNTS": f"tests:{key.decode()}"}
        server = processes.start(azurite, *flags, env=account, cwd=folder)
        wait_until(lambda: listening(port) or server.poll() is not None)
        assert server.poll() is None, server.log.read_text()
        adlfs.AzureBlobFileSystem(**options).mkdir("container")
        yield options
