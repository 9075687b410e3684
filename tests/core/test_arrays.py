import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dslsdp.core.arrays import lexical_order


@given(seed=st.integers(0, 10**6), n=st.integers(1, 40), p=st.sampled_from([1, 3, 20, 300]))
def test_rows_that_tie_in_many_columns_are_ordered_by_the_rest(seed, n, p):
    rng = np.random.default_rng(seed)
    X = rng.choice([-1.0, 0.0, 1.0], (n, p), p=[0.5 / p, 1 - 1 / p, 0.5 / p])
    assert lexical_order(X).tolist() == sorted(range(n), key=lambda i: X[i].tolist())
