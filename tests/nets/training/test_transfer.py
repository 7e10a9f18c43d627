"""What lets one net serve many microscopes: pixel ranges, isotropic nets, varied examples."""

import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import invoke, make_layer, read, run, write_spec
from wiremill.errors import WiremillError
from wiremill.nets import starters
from wiremill.nets.contrast import normalise
from wiremill.nets.models import Model
from wiremill.nets.training.augment import Augmentation, vary_look
from wiremill.nets.voxels import steps_between
from wiremill.simulation.micrograph import borders
from wiremill.simulation.varied import simulate_varied
from wiremill.volumes.store import to_url


@pytest.mark.parametrize(
    ("image", "model", "seen"),
    [
        ((40, 4, 4), (30, 8, 8), (40, 8, 8)),
        ((50, 4.6, 4.6), (30, 8, 8), (50, 9.2, 9.2)),
        ((30, 12, 12), (30, 8, 8), (30, 12, 12)),
        ((50, 24, 24), (30, 8, 8), (50, 16, 16)),
        ((4, 4, 4), (8, 8, 8), (8, 8, 8)),
        ((15, 5, 5), (8, 8, 8), (15, 10, 10)),
    ],
)
def test_pixels_are_brought_into_a_models_range(image, model, seen):
    assert np.multiply(image, steps_between(image, model, (6, 16))) == pytest.approx(seen)


@pytest.mark.parametrize(
    ("voxel", "name"),
    [
        ((8, 8, 8), "affinities-isotropic"),
        ((15, 5, 5), "affinities-isotropic"),
        ((20, 20, 20), "affinities-isotropic"),
        ((25, 10, 10), "affinities"),
    ],
)
def test_the_starter_follows_the_voxel_size(voxel, name):
    assert Model.open("starter", "affinities", voxel).file.url.endswith(f"/{name}.safetensors")


def test_a_net_for_sections_becomes_an_isotropic_one_that_no_chunk_size_moves(tissue, tmp_path):
    volume = {
        name: make_layer(
            tmp_path / name, getattr(tissue, name)[:20, :24, :24], resolution=(8, 8, 8)
        )
        for name in ("image", "labels")
    }
    keys = {
        "volumes": [volume],
        "start_from": starters.starter_url("affinities"),
        "patch": [16, 16, 6],
        "steps": 2,
    }
    keys |= {"architecture": {"isotropic": True, "flat_levels": 0}, "learning_rate": 1e-9}
    spec = write_spec(tmp_path / "train.json", output="model", **keys)
    with pytest.raises(WiremillError, match="may differ from that model's only in isotropic"):
        invoke("train", spec, "--set=architecture.widths=[4,4]")
    invoke("train", spec)
    old, new = (
        Model.open(name, "affinities").weights()["down.0.last.0.weight"]
        for name in ("starter", to_url(tmp_path / "model"))
    )
    np.testing.assert_allclose(
        new, np.pad(old, [(0, 0), (0, 0), (1, 1), (0, 0), (0, 0)]), atol=1e-6
    )

    invoke("train", spec, "--set=segment.threshold=0.7")  # it needs no further step
    assert Model.open(to_url(tmp_path / "model"), "affinities").card.segment.threshold == 0.7
    settings = {"model": str(tmp_path / "model"), "patch_size": [16, 16, 9]}
    for name, chunk in (("whole", [24, 24, 20]), ("cut", [12, 24, 7])):
        own = settings | {"chunk_size": chunk}
        run(tmp_path / name, inputs={"image": volume["image"]}, affinities=own)
    np.testing.assert_array_equal(*(read(tmp_path / n / "affinities") for n in ("whole", "cut")))


def test_grain_varies_widely_and_leaves_the_tissue_and_its_mask(tissue):
    pixels, shares = tissue.image[:2, :64, :64].astype(np.float32), []
    pixels[0, :9] = np.nan
    clean, settings = normalise(pixels), Augmentation(grain=1, stain=1, contrast=False)
    for seed in range(30):
        varied = vary_look(pixels, settings, np.random.default_rng(seed))
        assert not varied[0, :9].any()
        coarse = [ndimage.gaussian_filter(own[1], 1.5) for own in (varied, clean)]
        assert np.corrcoef(*map(np.ravel, coarse))[0, 1] > 0.7
        shares.append((varied[1] - coarse[0]).var())
    assert max(shares) > 3 * min(shares)


@pytest.mark.parametrize("seed", range(3))
def test_varied_tissue_has_its_membranes_between_its_cells(seed):
    block, cells = simulate_varied((24, 48, 48), seed)
    outline = borders(cells) & (cells > 0)
    inside = ~ndimage.binary_dilation(outline, iterations=2) & (cells > 0)
    assert len(np.unique(cells)) > 3
    assert block[outline].mean() < block[inside].mean() - 0.05
