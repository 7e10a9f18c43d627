import numpy as np

from tests.helpers import make_layer, read, rows, run
from wiremill.nets.training import targets


def test_the_predicted_classes_keep_an_axon_from_a_dendrite(tissue, sample, tmp_path):
    """The boundary of the largest such pair is made weak in otherwise perfect affinities."""
    labels, sizes = tissue.labels, np.bincount(tissue.labels.ravel())
    synapse = max(tissue.synapses, key=lambda s: sizes[s["pre_id"]])
    axon, dendrite = labels == synapse["pre_id"], labels == synapse["post_id"]
    cells = labels.copy()
    for axis in (1, 2):  # a border voxel belongs to the cell after it
        cells = np.where(cells == 0, np.roll(cells, -1, axis), cells)
    fused = np.where(cells == synapse["pre_id"], synapse["post_id"], cells)
    true, weak = (targets.affinities(c, c >= 0, targets.NEAREST)[0] for c in (cells, fused))
    inputs = {"affinities": make_layer(tmp_path / "weak", np.maximum(true, 0.45 * weak))}
    segment = {"semantic_constraint": {"voxels": 2000, "share": 0.55}}  # the axon gets about 0.6

    def merged(name):
        segmentation = read(tmp_path / name / "segmentation")
        return np.median(segmentation[axon]) == np.median(segmentation[dendrite])

    run(tmp_path / "without", inputs=inputs, segment=segment)
    assert merged("without")
    inputs["image"] = str(sample / "image")
    run(tmp_path / "with", inputs=inputs, semantic={}, segment=segment)
    assert not merged("with")
    assert rows(tmp_path / "with/rejected_merges.parquet", "reason") == [("semantic",)]
    assert read(tmp_path / "with/semantic").shape == (5, *labels.shape)
