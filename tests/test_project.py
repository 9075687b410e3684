"""The examples run, and the package installs."""

import doctest
import importlib
import re
import shutil
import sys

import nbclient
import nbformat
import pytest

import dslsdp
from tests.support.data import blobs, store
from tests.support.processes import ROOT, run


@pytest.mark.parametrize(
    "module",
    [
        *(f"api.{name}" for name in ("fitting", "certifying", "solving", "estimator", "sweeping")),
        *("api.result", "results.certificate", "results.tree", "datasets", "metrics", "theory"),
        *("api.planning", "methods.fit.price", "api.deduplicating", "api.found", "api.coding"),
    ],
)
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"dslsdp.{module}"))
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example_scripts(script, tmp_path):
    done = run(sys.executable, script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert set(re.findall(r"misplaced.*: (.*)", done.stdout)) == {"0.0%"}


@pytest.mark.slow
def test_a_read_only_install_uses_the_kernels_that_it_came_with(tmp_path):
    assert dslsdp.fit  # so that they have been compiled
    shutil.copytree(ROOT / "dslsdp", tmp_path / "site/dslsdp")
    mount = f"mount --bind -o ro {tmp_path}/site {tmp_path}/site"
    if sys.platform != "linux" or run("unshare", "-rm", "sh", "-c", mount).returncode:
        pytest.skip("a read-only mount (unshare -m) is not allowed here")
    fit = "import dslsdp; print(dslsdp.__file__, dslsdp.fit([[0], [1], [9]], 2).inertia)"
    env = {"PYTHONPATH": f"{tmp_path}/site", "XDG_CACHE_HOME": f"{tmp_path}/cache"}
    done = run(
        "unshare",
        "-rm",
        "sh",
        "-c",
        f'{mount} && {sys.executable} -c "{fit}"',
        env=env,
        cwd=tmp_path,
    )
    assert (done.stdout, done.stderr) == (f"{tmp_path}/site/dslsdp/__init__.py 0.5\n", "")


@pytest.mark.slow
def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert sum("image/png" in data for data in shown) == 1
    assert any("6 clusters of 200,000 rows" in data.get("text/html", "") for data in shown)
    assert any("Proved optimal" in data.get("text/plain", "") for data in shown)


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(tmp_path):
    built = run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("*.whl")
    script = "import sys, dslsdp.cli.main as cli; print(cli.__file__); cli.main(sys.argv[1:])"
    arguments = ["fit", store(tmp_path / "x", blobs()[0]), "-k3"]
    done = run(
        sys.executable, "-c", script, *arguments, env={"PYTHONPATH": str(wheel)}, cwd=tmp_path
    )
    assert done.stdout.startswith(str(wheel))
    assert "400, 400, 400" in done.stdout
