import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dslsdp.core.randomness import Permutation, uniform


@given(st.integers(1, 3000), st.integers(0, 2**70))
def test_it_is_a_permutation_with_an_inverse(n, seed):
    order, rows = Permutation(n, seed), np.arange(n)
    assert sorted(order.position_of(rows)) == list(rows)
    assert np.array_equal(order.row_at(order.position_of(rows)), rows)


@pytest.mark.parametrize("n", [2**31 + 5, 10**10, 2**62])
def test_row_numbers_past_32_bits(n):
    order, rows = Permutation(n, 0), n - 1 - np.arange(5000)
    positions = order.position_of(rows)
    assert np.array_equal(order.row_at(positions), rows)
    assert stats.kstest(positions / n, "uniform").pvalue > 1e-3


def test_blocks_of_sorted_rows_vary_as_random_samples_do():
    n, m = 200_000, 200
    quarters = Permutation(n, 3).row_at(np.arange(n)).reshape(-1, m) * 4 // n
    counts = (quarters == 0).sum(axis=1)
    assert counts.var() == pytest.approx(stats.hypergeom(n, n // 4, m).var(), rel=0.15)


def test_draws_are_uniform_and_independent_between_keys():
    rows = 2**40 + np.arange(20_000)
    first, second = uniform(rows, 1), uniform(rows, 2)
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.03
