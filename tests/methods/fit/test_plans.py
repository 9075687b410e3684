"""Plans are made without data, so they are tested up to sizes that no test could fit."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dslsdp
from dslsdp.methods.fit.plan import plan
from dslsdp.methods.fit.work import REFERENCE, Shape
from dslsdp.settings import EFFORTS, HALVINGS, LARGEST_K, Settings

efforts = st.sampled_from(EFFORTS)


def spread(least, most):
    """Whole numbers of every order of magnitude."""
    exponents = st.floats(math.log(least), math.log(most))
    return exponents.map(lambda exponent: min(max(round(math.exp(exponent)), least), most))


@st.composite
def sizes(draw):
    K = draw(spread(1, LARGEST_K))
    return draw(spread(K, 10**12)), draw(spread(1, 10**4)), K


def plan_of(size, **options):
    chosen = Settings(size[2], **options)
    return plan(Shape(*size, chosen.final_probes), chosen)


def seconds(found):
    steps = (step for stage in found.stages for step in stage.steps)
    return sum(step.times * step.work.seconds(REFERENCE) for step in steps)


def names(found):
    return [stage.name for stage in found.stages]


@given(
    sizes(), efforts, st.none() | st.integers(1, 8), st.none() | st.integers(0, 2 * HALVINGS - 1)
)
def test_any_plan_can_be_run(size, effort, max_passes, halvings):
    (n, _, K), effort = size, effort if halvings is None else f"{effort}:{halvings}:"
    found = plan_of(size, effort=effort, max_passes=max_passes)
    assert (names(found)[:2], names(found)[-1]) == (["survey", "start"], "label")
    assert [stage.last for stage in found.stages if stage.name == "label"][::-1] in ([1], [1, 0])
    assert all(K <= rows <= n for rows in (stage.rows for stage in found.stages))
    assert 0 < seconds(found) < math.inf
    # Under a cap, small data is read once and kept.
    assert (
        found.small
        or found.held
        or sum(stage.passes for stage in found.stages) <= (max_passes or math.inf)
    )


@given(sizes(), st.sampled_from(["quick", "normal"]))
def test_the_default_reads_at_most_three_times(size, effort):
    assert sum(stage.passes for stage in plan_of(size, effort=effort).stages) <= 3


@given(sizes(), efforts)
def test_every_cluster_has_enough_rows_of_the_sample(size, effort):
    n, _, K = size
    found = plan_of(size, effort=effort)
    assert all(stage.rows >= min(n, 32 * K) for stage in found.stages if stage.name != "start")


@given(sizes())
def test_more_effort_never_takes_a_smaller_sample(size):
    quick, normal, thorough = (
        max(stage.rows for stage in plan_of(size, effort=effort).stages if stage.name == "survey")
        for effort in EFFORTS
    )
    assert quick <= normal <= thorough


@settings(max_examples=30)
@given(sizes())
def test_thorough_begins_with_the_whole_of_the_normal_plan(size):
    normal, thorough = (plan_of(size, effort=effort).stages for effort in EFFORTS[1:])
    assert thorough[: len(normal) - 1] == normal[:-1]
    assert thorough[len(normal) - 1].name == "label"


@given(sizes(), efforts)
def test_one_read_trains_on_at_most_a_fifth_of_the_rows(size, effort):
    (n, _, K), found = size, plan_of(size, effort=effort, max_passes=1)
    assert found.small or found.held or found.stages[0].rows <= max(n / 5, 2 * K)


@given(spread(2**17, LARGEST_K // 16), spread(32, 4096), efforts)
def test_the_work_grows_far_slower_than_the_square_of_k(K, p, effort):
    """With as many rows in each cluster, comparing all pairs would take 256 times as long."""
    few, many = (seconds(plan_of((100 * k, p, k), effort=effort)) for k in (K, 16 * K))
    assert few < many < 128 * few


def test_the_sample_of_ten_billion_rows_is_a_small_part_of_them():
    survey = plan_of((10**10, 768, 10**6)).stages[0]
    assert 64 * 10**6 < survey.rows < 10**10 / 5


def test_a_cap_that_the_scales_use_up_is_refused():
    with pytest.raises(dslsdp.DslsdpError, match="needs max_passes=2 or more"):
        plan(Shape(10**9, 10, 5), Settings(5, max_passes=1), other_passes=1)


@given(sizes(), efforts)
def test_a_neighbourhood_does_not_grow_with_the_data(size, effort):
    """One task arranges it, however many workers there are."""
    _, p, K = size
    (search, *_) = (s for s in plan_of(size, effort=effort).stages if s.name == "search")
    assert search.rows * min(28 / K, 1) <= 2 * max(2**25 / p, 32 * 28)
