import numpy as np

from dslsdp.core.paper.alignment import Reference

CENTRES = np.array([[0.0, 0], [10, 0], [0, 10], [50, 50]])


def consensus(blocks):
    sizes = np.full(blocks.shape[:2], 50)
    reference = Reference.of(blocks, sizes, 2.0 * sizes.sum(), np.random.default_rng(0))
    votes = reference.vote(blocks)
    average = reference.average(votes)
    return average[np.argsort(average @ [1, 2])], votes


def test_blocks_that_agree_give_the_plain_average():
    rng = np.random.default_rng(1)
    blocks = CENTRES + 0.2 * rng.standard_normal((12, 4, 2))
    average, votes = consensus(np.array([rng.permutation(block) for block in blocks]))
    np.testing.assert_allclose(average, blocks.mean(axis=0))
    assert votes.matched.tolist() == [0, 0, 0, 0, 12]


def test_blocks_that_miss_a_cluster_do_not_drag_its_centroid():
    blocks = np.tile(CENTRES, (12, 1, 1))
    blocks[:4, 3] = [0.5, 0]  # the first block among them
    average, votes = consensus(blocks)
    np.testing.assert_allclose(average[1:], CENTRES[1:], atol=1e-12)
    assert votes.matched.tolist() == [0, 0, 0, 4, 8]
