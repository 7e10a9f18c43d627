import cc3d
import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import contents, invoke, make_layer, read, rows, run
from tests.proofreading.desk import Desk, edited
from wiremill.nets.architectures.field_of_view import SURE, Views
from wiremill.review.evaluation import metrics
from wiremill.segmentation.ffn.consensus import consensus
from wiremill.segmentation.ffn.flood_filling import Canvas
from wiremill.segmentation.settings import FloodSettings
from wiremill.volumes.csv_files import to_csv

PART = np.s_[6:20, 40:120, 40:120]
VIEWS = Views((5, 9, 9), (1, 2, 2))


def oracle(labels):
    """A perfect net: it gives the piece of the object in each view that the view is centred on."""
    padded = np.pad(labels, VIEWS.padding)

    def update(places, maps):
        pieces = [
            cc3d.connected_components(padded[VIEWS.at(place)].copy(), connectivity=6)
            for place in places
        ]
        return np.stack(
            [np.where((own == own[VIEWS.centre]) & (own > 0), SURE, -SURE) for own in pieces]
        ).astype("f4")

    return update


def blobs(seed, shape=(8, 30, 30)):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2.5)
    return cc3d.connected_components(
        np.digitize(field / field.std(), (-0.5, 0.5)) + 1, connectivity=6
    )


def voi(found, true):
    scores = metrics.scores(metrics.overlaps(found, true))
    return scores["voi_split"], scores["voi_merge"]


@pytest.mark.parametrize("batch", [1, 5])
def test_with_a_perfect_net_floods_recover_each_object_and_stop_at_masks(batch):
    labels = np.zeros((8, 30, 40), np.uint32)
    labels[:, 2:8], labels[:, 10:28, 3:9], labels[2:7, 22:28, 9:] = 1, 2, 2
    seeds, barred = np.argwhere(labels)[::50], np.zeros(labels.shape, bool)
    canvas = Canvas(oracle(labels), VIEWS, barred, FloodSettings(batch_size=batch))
    found = canvas.segment(seeds, 10)
    assert voi(found, labels) == (0, 0)
    np.testing.assert_array_equal(found > 0, labels > 0)
    barred[..., 18:24] = True
    found = canvas.segment(seeds, 10)
    assert not found[barred].any()
    assert 0 != found[4, 4, 10] != found[4, 4, 30] != 0


def test_what_the_net_has_ruled_out_is_not_reconnected():
    canvas = Canvas(None, VIEWS, np.zeros((5, 9, 9), bool), FloodSettings())
    flood, logits = canvas.start((2, 4, 4), canvas.box), np.full(VIEWS.shape, SURE, "f4")
    while flood.next_place(canvas.barred) == flood.seed:
        flood.update(flood.seed, logits)
    logits[2, 4, 5] = -SURE
    flood.update(flood.seed, logits)
    flood.update(flood.seed, np.abs(logits))
    np.testing.assert_array_equal(flood.mask(canvas.box), logits > 0)
    assert flood.deleted == 1


@pytest.mark.parametrize("seed", range(8))
def test_consensus_never_joins_what_an_input_kept_apart(seed):
    inputs = [blobs(10 * seed + n) * (blobs(seed + 99) % 5 > 0) for n in range(2 + seed % 2)]
    agreed = consensus(inputs, 1 + seed)
    assert agreed.astype(bool).mean() > 0.3
    for labels in inputs:
        pairs = np.unique(np.stack([agreed, labels]).reshape(2, -1)[:, agreed.ravel() > 0], axis=1)
        assert len(set(pairs[0])) == pairs.shape[1]
    assert voi(consensus([blobs(seed)] * 2, 1), blobs(seed)) == (0, 0)


def affinities_of(labels):
    return np.stack([(labels == np.roll(labels, 1, axis)) * np.uint8(255) for axis in (2, 1, 0)])


@pytest.fixture(scope="module")
def planted(tissue, tmp_path_factory):
    """Perfect affinities, but for a plane through the largest cell, and weak true boundaries."""
    folder = tmp_path_factory.mktemp("planted")
    labels = tissue.labels[PART]
    labels = labels[tuple(ndimage.distance_transform_edt(labels == 0, (9, 1, 1), False, True))]
    labels = cc3d.connected_components(labels, connectivity=6)
    cell = np.bincount(labels[6:8].ravel()).argmax()
    affinities = np.maximum(affinities_of(labels), 60)
    affinities[2, 7][labels[7] == cell] = 75
    inputs = {"image": make_layer(folder / "image", tissue.image[PART], (3, -9, 5))}
    inputs["affinities"] = make_layer(folder / "affinities", affinities, (3, -9, 5))
    return inputs, labels, cell


def test_resegmentation_rejoins_a_planted_split_and_leaves_true_neighbours_apart(planted, tmp_path):
    inputs, labels, cell = planted
    large = np.where(np.bincount(labels.ravel())[labels] > 1000, labels, 0)
    run(tmp_path / "run", inputs=inputs, segment={})
    plain = read(tmp_path / "run/segmentation")
    assert voi(plain, labels * (labels == cell))[0] > 0.5
    settings = {"method": "hybrid", "hybrid": {"budget": 20}}
    run(tmp_path / "run", inputs=inputs, segment=settings, redo=["segment"])
    found = read(tmp_path / "run/segmentation")
    assert voi(found, labels * (labels == cell))[0] < 0.05
    assert voi(found, large)[1] <= voi(plain, large)[1] + 1e-9
    assert len(rows(tmp_path / "run/verdicts.parquet")) == 20

    # A sweep follows the same verdicts. Without them, the planted split would stay at both.
    run(tmp_path / "run", inputs=inputs, segment=settings | {"sweep": [0.35, 0.6]})
    np.testing.assert_array_equal(read(tmp_path / "run/sweep/0.35"), found)
    assert voi(read(tmp_path / "run/sweep/0.6"), labels * (labels == cell))[0] < 0.05

    # The planted plane becomes a face of the octree.
    run(tmp_path / "cut", inputs=inputs, segment=settings | {"chunk_size": [30, 50, 7]})
    np.testing.assert_array_equal(read(tmp_path / "cut/segmentation"), found)
    halves = np.argsort(-np.bincount(plain[labels == cell].astype(int)))[:2]
    points = [np.add(np.argwhere(plain == half)[0][::-1], (5, -9, 3)) for half in halves]
    (tmp_path / "somata.csv").write_bytes(to_csv("xyz", points))
    inputs = inputs | {"somata": str(tmp_path / "somata.csv")}
    run(tmp_path / "run", inputs=inputs, segment=settings, redo=["segment"])
    assert ("somata",) in rows(tmp_path / "run/rejected_merges.parquet", "reason")
    assert voi(read(tmp_path / "run/segmentation"), labels * (labels == cell))[0] > 0.5


def test_chunks_are_reconciled_and_the_result_can_be_edited_and_exported(planted, tissue, tmp_path):
    inputs, labels, _ = planted
    run(tmp_path / "run", inputs=inputs, segment={})  # which the other method then replaces
    ffn = {"chunk_size": [40, 80, 14], "orders": ["forward"], "coarse_scales": []}
    flooding = {"segment": {"method": "ffn", "ffn": ffn}, "redo": ["segment"]}
    run(tmp_path / "run", inputs={"image": inputs["image"]}, **flooding)
    supervoxels, found = (read(tmp_path / "run" / name) for name in ("supervoxels", "segmentation"))
    assert not set(supervoxels[..., :40].ravel()) & set(supervoxels[..., 40:].ravel()) - {0}
    across = (labels[..., 39] == labels[..., 40]) & (found[..., 39] > 0)
    assert (found[..., 39] == found[..., 40])[across].mean() > 0.85
    assert sum(voi(found, labels * (tissue.labels[PART] > 0))) < 0.6
    a, b = rows(tmp_path / "run/links.parquet", "a", "b")[0]
    (tmp_path / "edits.csv").write_text(f"action,a,b\ncut,{a},{b}")
    run(
        tmp_path / "edited",
        edit={"run": str(tmp_path / "run"), "file": str(tmp_path / "edits.csv")},
    )
    assert len(np.unique(read(tmp_path / "edited/segmentation"))) == len(np.unique(found)) + 1
    invoke("export", tmp_path / "run", "--format=pychunkedgraph")
    assert any("edges" in name for name in contents(tmp_path / "run/exports"))
    desk = Desk(tmp_path / "run")
    desk.edit_at_random(np.random.default_rng(0), 4)
    assert (edited(tmp_path / "run", tmp_path / "proofread") == desk.shown()).all()


def test_a_planted_merge_of_an_axon_and_a_dendrite_is_cut_at_the_right_edge(tmp_path):
    """Two tubes of four supervoxels each lie side by side, and a bud of one touches the other."""
    parts = np.zeros((8, 60, 200), np.uint64)
    parts[1:7, 4:16], parts[1:7, 44:56] = np.arange(200) // 50 + 1, np.arange(200) // 50 + 5
    parts[2:6, 16:44, 115:123] = 3
    tubes = (parts + 3) // 4
    affinities = np.maximum(affinities_of(parts), affinities_of(parts > 0) // 4 * 3) * (parts > 0)
    inputs = {"affinities": make_layer(tmp_path / "affinities", affinities)}
    inputs["semantic"] = make_layer(
        tmp_path / "semantic", np.choose(tubes.astype(int), (0, 2, 3)).astype("u1")
    )
    keys = {"segment": {}, "corrections": {"chunk_size": [64, 64, 8]}}
    run(tmp_path / "run", inputs=inputs, report=True, **keys)
    assert len(np.unique(read(tmp_path / "run/segmentation")[parts > 0])) == 1
    supervoxels = read(tmp_path / "run/supervoxels")
    _, cut = (line.split(",") for line in (tmp_path / "run/corrections.csv").read_text().split())
    assert dict(zip(map(int, cut[1:3]), cut[5:7], strict=True)) == {
        supervoxels[3, 10, 120]: "axon",
        supervoxels[3, 50, 120]: "dendrite",
    }
    assert f"{cut[1]}, {cut[2]}" in (tmp_path / "run/report.html").read_text()
    edit = {"run": str(tmp_path / "run"), "file": str(tmp_path / "run/corrections.csv")}
    run(tmp_path / "edited", edit=edit)
    assert voi(read(tmp_path / "edited/segmentation"), tubes) == (0, 0)
