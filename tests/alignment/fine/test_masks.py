import numpy as np
import pytest
from PIL import Image

from tests.alignment.scene import texture
from tests.helpers import invoke, make_layer, read, write_spec
from wiremill.alignment.correlation import band_pass
from wiremill.alignment.fine import misalignment
from wiremill.alignment.fine.defects import torn_and_resin
from wiremill.alignment.fine.masked_shares import MaskedShares
from wiremill.alignment.fine.misalignment import classify
from wiremill.alignment.points import Mapping
from wiremill.alignment.stored import DEFECT, STEP
from wiremill.alignment.transforms import Polynomial
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.simulation.damage import distort
from wiremill.volumes.store import Store, to_url


def align(folder, images, voxel, **inputs):
    inputs["image"] = make_layer(folder / "image", images, resolution=voxel)
    spec = write_spec(folder / "spec.json", output="run", inputs=inputs, align={}, report=True)
    return folder / "run", " ".join(invoke("run", spec, "--engine=local", "--redo=align").split())


@pytest.mark.parametrize("lost", [[], [1, 3]])
def test_of_one_dark_band_only_the_part_that_no_neighbour_has_is_a_fold(lost):
    pixels = texture((5, 128, 320), drift=4).astype(np.float32)
    pixels[:, 50:66, :140] *= 0.3  # as a myelin sheath
    pixels[2, 50:66, 140:] *= 0.3
    pixels[lost] = np.nan
    found = np.zeros((3, *pixels.shape), np.uint8)
    found[0, 2, 50:66] = 255
    tears = torn_and_resin(found, 24, pixels)[0]
    assert tears[2, 50:66, 160:].all()
    assert not tears[..., :120].any()


@pytest.mark.parametrize(("start", "stop"), [(50, 110), (0, 110), (0, 160)])
def test_a_dark_blob_is_no_fold_unless_it_cuts_across_the_section(start, stop):
    pixels = texture((3, 160, 160), drift=4).astype(np.float32)
    pixels[1, 50:100, start:stop] *= 0.3
    found = np.zeros((3, *pixels.shape), np.uint8)
    found[0, 1, 50:100, start:stop] = 255
    assert torn_and_resin(found, 24, pixels)[0].any() == (stop - start == 160)


def test_mitochondria_in_real_tem_are_not_masked(data, tmp_path):
    tiles = [np.array(Image.open(f).convert("L")) for f in sorted(data.glob("clean/tem/*.jpg"))]
    sections = np.stack([np.block([[a, b], [c, d]]) for a, b, c, d in (tiles[:4], tiles[4:])])
    masked = read(align(tmp_path, sections, (40, 4, 4))[0] / "misalignment")
    assert not masked[..., 48:].any()  # the left rim is resin


def test_resin_has_no_detail_in_common_with_its_neighbours():
    pixels = texture((3, 160, 320), drift=4).astype(np.float32)
    pixels[..., :100] /= 4  # dark neuropil
    pixels[..., 220:] = np.random.default_rng(0).normal(220, 3, (3, 160, 100))
    found = np.zeros((3, *pixels.shape), np.uint8)
    found[2, ..., :100] = found[2, ..., 220:] = 255
    resin = torn_and_resin(found, 24, pixels)[1]
    assert resin[..., 222:].all()
    assert not resin[..., :218].any()


def test_a_step_needs_a_shift_that_fits_better(monkeypatch):
    sections, other = (texture((8, 160, 160), drift=9, seed=seed) for seed in (0, 1))
    shifted, changed = sections.copy(), sections.copy()
    shifted[4:], changed[4:] = np.roll(sections[4:], 14, 2), other[4:]

    def steps(stack):
        return (classify(np.stack([band_pass(own) for own in stack])) == STEP).mean((1, 2))

    assert min(steps(shifted)[3:5]) > 0.8
    assert not steps(changed).any()
    monkeypatch.setattr(misalignment, "_shifted", lambda a, b, places: places)
    assert min(steps(changed)[3:5]) > 0.8  # but for that proof, it looks like a step


def test_a_fold_far_from_the_middle_is_counted_and_pictured_and_bends_no_sound_section(tmp_path):
    sound, torn = texture((2, 192, 704), drift=9)
    fold = distort(torn[:, 512:], np.random.default_rng(1), tear=("fold", 14))
    torn[:, 512:], mask = fold.pixels.clip(1), np.zeros((2, 192, 704), np.uint8)
    mask[1, :, 512:] = fold.defects
    given = make_layer(tmp_path / "mask", mask, resolution=(30, 100, 100))
    output, said = align(tmp_path, np.stack([sound, torn]), (30, 100, 100), defects=given)

    masked, aligned = read(output / "misalignment") == DEFECT, read(output / "aligned")
    shares = MaskedShares.read(Store(to_url(output)))
    share = shares.by_section()[1]["fold or crack"]
    assert share == pytest.approx(masked[1].sum() / np.count_nonzero(aligned[1]), rel=0.05)
    assert f"the most masked sections are 1 (fold or crack {share:.1%})" in said
    assert [x > 512 for _, _, x in shares.largest(DEFECT, 1)] == [True]
    assert "Section 1 around x 6" in (output / "report.html").read_text()

    points = np.indices((44, 12)).reshape(2, -1).T * 16.0
    places = Mapping(RunFolder.at(to_url(output)))
    bends = [
        np.abs(Polynomial.rigid(points, moved)(points) - moved).max()
        for moved in (places.section(z)(points) for z in (0, 1))
    ]
    assert bends[0] < 0.5 < 8 < bends[1]


def test_much_masked_tissue_and_pixels_far_from_the_detectors_get_a_warning(tmp_path):
    images = texture((2, 96, 96), drift=9)
    assert "of about 24 nm and was given 200 nm" in align(tmp_path, images, (50, 200, 200))[1]
    mask = make_layer(tmp_path / "mask", np.indices(images.shape, "u1")[2] // 77, (0, 0, 0))
    output, said = align(tmp_path, images, (30, 12, 12), defects=mask)
    assert "of the image is masked, and cells may be cut" in said
    assert "of the image is masked" in (output / "report.html").read_text()


def test_myelin_and_nuclei_beside_lost_sections_are_not_masked(data, tmp_path):
    images = np.stack(
        [Image.open(data / f"clean/sbem/{z}.png").convert("L") for z in range(52, 57)]
    )
    images[[1, 3]] = 0
    output, _ = align(tmp_path, images, (50, 10, 10))
    assert (read(output / "misalignment")[::2, 16:-16, 16:-16] > 0).mean() < 0.001
