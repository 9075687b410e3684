import math

import numpy as np
import pytest

from dslsdp import DslsdpError, theory

LOG = math.log(2000)


def test_the_three_thresholds_by_hand():
    def threshold(rows):
        return pytest.approx(4 * LOG * (1 + math.sqrt(1 + 1000 / (rows * LOG))))

    unequal = [750, 250, 750, 250]
    assert theory.full_threshold([500] * 4, 1000) == threshold(500)
    assert theory.full_threshold([100, 1900], 1000) == threshold(190)
    assert theory.sl_threshold(unequal, 1000, 0.1) == threshold(50)
    assert theory.bcsl_threshold(unequal, 1000, 0.1) == threshold(25)
    assert theory.sl_threshold([500] * 4, 1000, 1, sigma=3) / 9 == threshold(500)


def test_sizes_of_32_bits_do_not_overflow():
    log = math.log(200_000)
    expected = 4 * log * (1 + math.sqrt(1 + 1000 / (100_000 * log)))
    assert theory.full_threshold(np.int32([100_000] * 2), 1000) == pytest.approx(expected)


def test_the_default_block_is_the_least_that_handles_the_target_separation():
    n, p, K = 10**6, 3000, 5
    m, limit = theory.default_block_size(n, p, K), 1.2**2 * 8 * math.log(n)
    sizes = [n // K] * K
    assert (
        theory.sl_threshold(sizes, p, m / n) <= limit < theory.sl_threshold(sizes, p, (m - 1) / n)
    )


@pytest.mark.parametrize(
    ("shape", "m"),
    [
        ((10**6, 2, 3), 200),
        ((10**6, 2, 50), 400),
        ((10**6, 10**5, 9), 800),
        ((10**6, 2, 300), 1200),
        ((70, 2, 3), 70),
    ],
)
def test_its_limits(shape, m):
    assert theory.default_block_size(*shape) == m


def test_bad_input():
    with pytest.raises(DslsdpError, match="two or more"):
        theory.full_threshold([10], 5)
    with pytest.raises(DslsdpError, match="gamma"):
        theory.sl_threshold([10, 10], 5, 0)
