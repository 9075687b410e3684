"""`make check-image`: build deploy/Dockerfile with no registry, and run the chart's commands in it.

It needs root on Debian, with buildah and debootstrap.
"""

import json
import re
import shlex
import sys

import numpy as np
import pytest

import dslsdp
from tests.support.data import blobs, store
from tests.support.kubernetes import command_line, environment, pods
from tests.support.processes import ROOT, Processes, free_port, run

pytestmark = pytest.mark.timeout(3600)


def output(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The image's root folder, and its configuration."""
    work = tmp_path_factory.mktemp("image")
    buildah = [
        "buildah",
        "--root",
        work / "store",
        "--runroot",
        work / "run",
        "--storage-driver=vfs",
    ]
    form = "$(CODENAME) $(REPO_URI)"
    sources = output("apt-get", "indextargets", "--format", form, "Created-By: Packages")
    release, mirror = min((line.split() for line in sources.splitlines()), key=lambda s: len(s[0]))
    base = output(*buildah, "from", "scratch")
    folder = output(*buildah, "mount", base)
    output("debootstrap", "--variant=minbase", "--include=python3-venv", release, folder, mirror)
    # The build gets its packages from a folder, so it needs neither a network nor pip's settings.
    (extras,) = re.findall(r"/src(\[.*\])", (ROOT / "deploy/Dockerfile").read_text())
    wanted = [f"{ROOT}{extras}", "hatchling"]
    output(sys.executable, "-m", "pip", "download", "--quiet", "--dest", work / "wheels", *wanted)
    output(*buildah, "config", "--env=PIP_NO_INDEX=1", "--env=PIP_FIND_LINKS=/wheels", base)
    output(*buildah, "commit", "--rm", base, "base")
    flags = ["--isolation=chroot", "--pull-never", f"--volume={work}/wheels:/wheels:ro"]
    recipe = [
        "--build-arg=BASE=localhost/base",
        "-f",
        ROOT / "deploy/Dockerfile",
        "-t",
        "dslsdp",
        ROOT,
    ]
    output(*buildah, "build", *flags, *recipe)
    root = output(*buildah, "mount", output(*buildah, "from", "--pull-never", "localhost/dslsdp"))
    yield root, json.loads(output(*buildah, "inspect", "--type=image", "dslsdp"))["OCIv1"]["config"]
    output("rm", "-rf", work)


def in_image(image, data, variables, command):
    """As the pod has it: the image's user, a read-only root, an empty /tmp, and the volume."""
    root, config = image
    mounts = [
        ["mkdir", "-p", f"{root}/data"],
        ["mount", "--bind", "-o", "ro", root, root],
        ["mount", "-t", "tmpfs", "none", f"{root}/tmp"],
        ["mount", "-t", "proc", "none", f"{root}/proc"],
        ["mount", "--rbind", "/dev", f"{root}/dev"],
        ["mount", "--bind", str(data), f"{root}/data"],
    ]
    settings = [*config["Env"], *(f"{name}={value}" for name, value in variables.items())]
    inside = ["env", "-i", f"--chdir={config['WorkingDir']}", *settings, *command]
    steps = [*mounts, ["exec", "chroot", f"--userspec={config['User']}", root, *inside]]
    return ["unshare", "--mount", "sh", "-c", " && ".join(map(shlex.join, steps))]


def test_the_image_has_the_library_of_each_store(image, tmp_path):
    script = "import adlfs, deltalake, gcsfs, huggingface_hub, lance, s3fs; print('all')"
    assert output(*in_image(image, tmp_path, {}, ["python", "-c", script])) == "all"


def test_the_chart_in_the_image_gives_the_labels_of_a_local_fit(image, render, tmp_path):
    (data := tmp_path / "data").mkdir()
    X, _ = blobs(120_000, 80, 6, spread=0.8)
    store(data / "points.zarr", X, chunks=(20_000, 80))
    data.chmod(0o777)
    assert output(*in_image(image, data, {}, ["id", "-u"])) == "10001"
    assert "Read-only" in run(*in_image(image, data, {}, ["touch", "/var/tmp/file"])).stderr
    manifests = render({"scheduler": {"port": free_port()}, "fit": {"k": 6}})
    service = next(m["metadata"]["name"] for m in manifests if m["kind"] == "Service")
    with Processes(tmp_path) as processes:
        for role in ("scheduler", "worker", "worker", "fit"):
            container = pods(manifests)[role]["containers"][0]
            words = [word.replace(service, "127.0.0.1") for word in command_line(container)]
            job = processes.start(*in_image(image, data, environment(container), words))
        assert job.wait(600) == 0, job.log.read_text()
        assert not any("compiling" in process.log.read_text() for process in processes.started)
    found = dslsdp.load(data / "clusters.zarr")
    assert found.blocks.workers == 2
    assert np.array_equal(found.labels, dslsdp.fit(X, 6).labels)
