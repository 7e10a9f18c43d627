"""The sums by section, of made-up tables, against those of all rows."""

import pickle
from functools import partial

import numpy as np
import pytest

from tests.helpers import make_layer, plan_of, run_plan
from wiremill.alignment.fine.fine_stage import FineAlignment
from wiremill.alignment.fine.masked_shares import CAUSES, MaskedShares, census
from wiremill.alignment.fine.summary import read_summary
from wiremill.alignment.stored import MASKED, RESIDUALS, ROUGH_RESIDUALS
from wiremill.engine import gather
from wiremill.engine.workers.pool import Job
from wiremill.review.overview import Overview
from wiremill.review.report import alignment_section
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import concatenate
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import read_parts, write_parquet


def check_at_random(stage, index):
    """With so few pixels that chunks and sections tie."""
    rng, box = np.random.default_rng(index), stage.checked.box(index)
    kinds = rng.choice([0, *CAUSES], (box.shape[0], 2, 2))
    stage.layers()[1].write(box, np.zeros(box.shape, np.uint8))
    write_parquet(stage.output / MASKED, f"{index}.parquet", census(kinds, kinds >= 0, box))
    for table in (RESIDUALS, ROUGH_RESIDUALS):
        z = np.arange(box.start[0], box.stop[0])[: index % 3]
        rows = {"z": z, "blocks": rng.integers(1, 9, len(z)), "residual": rng.random(len(z))}
        write_parquet(stage.output / table, f"{index}.parquet", rows)


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """Of a blank image, which is checked in eight chunks."""
    checked = property(lambda stage: Grid(stage.rough.box, (2, 32, 32)))
    monkeypatch.setattr(FineAlignment, "checked", checked)
    monkeypatch.setattr(FineAlignment, "check", check_at_random)
    image = np.full((4, 64, 64), 9, np.uint8)
    inputs = {"image": make_layer(tmp_path / "image", image, resolution=(30, 24, 24))}
    return partial(plan_of, tmp_path / "run", inputs=inputs, align={"detect": False})


def said(plan):
    folder = plan().folder
    return MaskedShares.read(folder.store).notes(), alignment_section.alignment(Overview(folder))


def test_notes_and_report_need_only_the_sums_or_else_the_parts(plan, tmp_path, monkeypatch):
    assert "fine_alignment/gather" not in run_plan(plan())
    direct = said(plan)
    assert direct[0] and direct[1]["faults"]
    monkeypatch.setattr(gather, "FAN_IN", 2)
    assert run_plan(plan()) == []
    assert said(plan) == direct

    (tmp_path / "run/field/info").unlink()
    assert run_plan(plan()).count("fine_alignment/gather") == 3
    for part in tmp_path.glob("run/*.parquet/*.parquet"):
        part.write_bytes(b"")
    assert said(plan) == direct


def test_a_run_that_stopped_before_it_gathered_gets_the_sums_of_all_rows(
    plan, tmp_path, monkeypatch
):
    output, call = Store(to_url(tmp_path / "run")), Job.__call__

    def stopping(job, index):
        if job.marks.label == "fine_alignment/check":
            call(job, index)
            if job.marks.done() == job.wave.count:
                job.marks.seal()
                raise KeyboardInterrupt
        else:
            call(job, index)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "__call__", stopping)
        run_plan(plan())
    monkeypatch.setattr(gather, "FAN_IN", 2)
    pickle.dumps(plan().stage("fine_alignment").waves()[-1])
    assert run_plan(plan())[:3] == ["fine_alignment/gather"] * 3

    shares, rows = MaskedShares.read(output), concatenate(read_parts(output / MASKED))
    assert shares.in_all() == MaskedShares(rows, rows).in_all()
    assert shares.sums["slip"].tolist() == np.bincount(rows["z"], rows["slip"]).tolist()
    assert len(shares.peaks["z"]) < len(rows["z"])
    for kind in CAUSES:
        assert [*shares.largest(kind, 4)] == [*MaskedShares(rows, rows).largest(kind, 4)]
    sums = read_summary(output, RESIDUALS)[RESIDUALS]
    rows = concatenate(read_parts(output / RESIDUALS))
    expected = np.bincount(rows["z"], rows["residual"] * rows["blocks"])
    np.testing.assert_allclose(sums["residual"], expected)
