import numpy as np
from scipy import ndimage

from wiremill.simulation.tissue import simulate


def test_a_seed_fixes_the_sample():
    one, again, other = (simulate((4, 48, 48), seed).image for seed in (1, 1, 2))
    assert np.array_equal(one, again)
    assert not np.array_equal(one, other)


def test_cells_fill_the_block_and_have_dark_membranes(tissue):
    inside = tissue.labels > 0
    assert inside.mean() > 0.85
    assert len(np.unique(tissue.labels)) > 30
    assert tissue.image[~inside].mean() < tissue.image[inside].mean() - 30


def test_each_cleft_lies_between_its_partners_and_no_cell_is_both_kinds(tissue):
    assert len(tissue.synapses) > 3
    for synapse in tissue.synapses:
        around = tissue.labels[ndimage.binary_dilation(tissue.clefts == synapse["id"])]
        ids, counts = np.unique(around[around > 0], return_counts=True)
        assert set(ids[np.argsort(counts)[-2:]]) == {synapse["pre_id"], synapse["post_id"]}
    assert not set(tissue.synapses["pre_id"]) & set(tissue.synapses["post_id"])
