import json

import numpy as np
import pytest
import renderapi
from scipy.interpolate import RBFInterpolator

from wiremill.alignment.point_matches import as_matches
from wiremill.alignment.regularised_solver import Problem
from wiremill.alignment.settings import StitchSettings
from wiremill.alignment.stitching.montage_solve import solve_montage
from wiremill.alignment.stitching.tile_pairs import neighbours
from wiremill.alignment.tiles.render_json import read_tile_spec
from wiremill.alignment.transforms import Chain, Polynomial, Spline, pixel_domain
from wiremill.volumes.rows import concatenate

DOMAIN = pixel_domain(1000, 1000)


@pytest.mark.parametrize("seed", range(5))
def test_the_sparse_solve_equals_dense_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    a = rng.integers(0, 5, 60)
    b, terms = (a + rng.integers(1, 5, 60)) % 5, rng.normal(size=(2, 60, 3))
    gaps, weights, stiffness = rng.normal(size=(60, 2)), rng.random(60), rng.random((5, 3))
    design = np.zeros((60, 5, 3))
    design[range(60), a], design[range(60), b] = terms[0], -terms[1]
    rows = np.vstack(
        [design.reshape(60, -1) * weights[:, None] ** 0.5, np.diag(stiffness.ravel() ** 0.5)]
    )
    expected = np.linalg.lstsq(
        rows, np.vstack([gaps * weights[:, None] ** 0.5, np.zeros((15, 2))])
    )[0]
    found = Problem(5, a, b, tuple(terms), gaps, weights).solve(stiffness)
    np.testing.assert_allclose(found.reshape(15, 2), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_false_matches_and_a_wholly_false_pair_move_no_tile(seed):
    rng, corners = np.random.default_rng(seed), np.indices((4, 4)).reshape(2, -1).T * 850.0
    bends = rng.normal(0, 0.002, (16, 2, 2))
    true = [
        Chain((Polynomial.affine(np.eye(2) + m, c),), DOMAIN)
        for m, c in zip(bends - bends.mean(0), corners, strict=True)
    ]
    extents, tables = np.stack([place.extent() for place in true]), []
    for a, b in neighbours(extents, 0).tolist():
        points = rng.uniform(extents[[a, b], 0].max(0), extents[[a, b], 1].min(0), (30, 2))
        p, q = (true[n].inverse(points) + rng.normal(0, 0.1, (30, 2)) for n in (a, b))
        q[:4] += rng.normal(0, 60, (4, 2))
        tables.append(as_matches(a, b, (p, q + 90 * ((a, b) == (5, 6)), np.ones(30))))
    stage = [Chain((Polynomial.shift(*c + rng.normal(0, 20, 2)),), DOMAIN) for c in corners]
    montage = solve_montage(stage, concatenate(tables), StitchSettings())
    found, wanted = (np.vstack([p(p.grid(2)) for p in places]) for places in (montage.places, true))
    assert np.linalg.norm(Polynomial.fit(found, wanted, 1)(found) - wanted, axis=1).max() < 2.5
    np.testing.assert_allclose(Polynomial.fit(found, wanted, 1).matrix, np.eye(2), atol=2e-3)

    stiff = solve_montage(stage, concatenate(tables), StitchSettings(target_scale_deviation=3e-4))
    assert stiff.scale_deviation <= 3e-4 < montage.scale_deviation
    assert stiff.stiffness > montage.stiffness


@pytest.mark.parametrize("seed", range(5))
def test_a_spline_equals_scipys_and_its_inverse_undoes_it(seed):
    rng, frame = np.random.default_rng(seed), Chain((), DOMAIN * 200 + 90_000)
    source = frame.grid(5)
    target = source[:, ::-1] * (1, -1) + rng.normal(0, 1500, source.shape)
    chain, points = frame.then(Spline.through(source, target)), rng.uniform(*frame.domain, (50, 2))
    np.testing.assert_allclose(chain(points), RBFInterpolator(source, target)(points), atol=1e-4)
    np.testing.assert_allclose(chain.inverse(chain(points)), points, atol=1e-3)


def test_allens_lens_correction_is_read_as_render_python_reads_it(data):
    spec = json.loads((data / "allen_matches/asap/em_montage_qc_post_tilespecs.json").read_text())[
        0
    ]
    points = np.random.default_rng(0).uniform(0, 3840, (50, 2))
    theirs = renderapi.transform.estimate_dstpts(
        renderapi.tilespec.TileSpec(json=spec).tforms, points
    )
    np.testing.assert_allclose(read_tile_spec(spec, {}).place(points), theirs, atol=0.01)
