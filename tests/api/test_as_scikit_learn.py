"""scikit-learn's own tests of `KMeans`, run from the installed package against ours."""

import re
import sys

import pytest

from tests.support.processes import ROOT, run

# These are the tests that the manual says cannot pass. Every other one must.
EXPECTED = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/scikit-learn.md").read_text()))


@pytest.mark.slow
def test_only_the_tests_that_the_manual_lists_fail(tmp_path):
    module = "--pyargs", "sklearn.cluster.tests.test_k_means", "-k", "not minibatch"
    options = "-p", "tests.support.as_kmeans", "--tb=no", "-rfp"
    env = {"PYTHONPATH": str(ROOT)}
    done = run(sys.executable, "-m", "pytest", *module, *options, cwd=tmp_path, env=env)
    failed = set(re.findall(r"^FAILED \S*?::(\w+)", done.stdout, re.MULTILINE))
    assert "test_n_init_auto" in failed, done.stdout  # so it was our class that they ran on
    assert failed <= EXPECTED
    assert done.stdout.count("\nPASSED") > 100
