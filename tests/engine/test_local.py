from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.engine.toy import toy_plan
from tests.helpers import done_marks, run_plan, wait_for
from wiremill.engine.local import run_locally
from wiremill.engine.marks import Marks
from wiremill.engine.progress import read_progress
from wiremill.engine.workers import pool
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store, to_url


@pytest.fixture
def output(tmp_path):
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", "task 7 failed: ZeroDivisionError"),
        ("die", "task 7 failed: its process was killed"),
    ],
)
def test_a_failure_is_reported_with_its_log_and_finished_tasks_are_kept(output, fault, message):
    Path(f"{output}.fault-7").write_text(fault)
    with pytest.raises(WiremillError, match=message) as error:
        run_locally(toy_plan(output), workers=2)
    assert Path(str(error.value).partition("Log: ")[2]).read_text()
    progress = read_progress(toy_plan(output).folder)
    assert (progress.state, len(progress.failures), progress.stages[0].wave) == (
        "failed",
        1,
        "square",
    )

    before = done_marks(output)
    Path(f"{output}.fault-7").unlink()
    run_locally(toy_plan(output), workers=2)
    assert (output / "total.json").read_text() == "285"
    assert len(before) >= 4
    assert before.items() < done_marks(output).items()
    assert not list(output.glob(".wiremill/*/*/scratch"))


def test_a_second_run_is_refused_while_the_first_goes_on(output):
    hang = Path(f"{output}.fault-9")
    hang.write_text("hang")
    with ThreadPoolExecutor() as threads:
        first = threads.submit(run_locally, toy_plan(output), 1)
        try:
            wait_for(lambda: len(done_marks(output)) == 9, "nine tasks")
            with pytest.raises(WiremillError, match="is in use by the run local-"):
                run_locally(toy_plan(output, count=3))
            progress = read_progress(toy_plan(output).folder)
        finally:
            hang.unlink()
        first.result()
    assert (progress.state, progress.stages[0].done, progress.stages[0].tasks) == ("running", 9, 11)
    assert progress.stages[0].seconds_left > 0
    assert (output / "total.json").read_text() == "285"


@pytest.mark.parametrize("damage", [lambda f: f.write_bytes(f.read_bytes()[:20]), Path.unlink])
def test_a_damaged_scratch_file_is_made_again_by_its_task_alone(output, damage):
    Path(f"{output}.fault-9").write_text("raise")
    with pytest.raises(WiremillError):
        run_locally(toy_plan(output), workers=1)
    Path(f"{output}.fault-9").unlink()
    damage(next(output.glob(".wiremill/*/*/scratch/square/3")))
    with pytest.raises(WiremillError, match=r"square/3 is (damaged|missing)"):
        run_plan(toy_plan(output))
    assert run_plan(toy_plan(output)) == ["squares/square", "squares/add"]
    assert (output / "total.json").read_text() == "285"


def test_the_time_limit(output):
    with pytest.raises(WiremillError, match="limit of 1e-09 hours"):
        run_locally(toy_plan(output), 1, hours=1e-9)


def test_marks_across_folders_and_a_wave_with_a_hole_is_not_sealed(tmp_path):
    marks = Marks(Store(to_url(tmp_path)), "stage/wave", 2500)
    for index in set(range(2500)) - {0, 999, 1000, 2499}:
        marks.mark(index)
    assert list(marks.pending(range(1, 2500))) == [999, 1000, 2499]
    assert marks.cut(4, 2) == [range(1000), range(1000, 2500)]
    assert marks.cut(2500, 3) == [range(833), range(833, 1666), range(1666, 2500)]
    with pytest.raises(WiremillError, match="only 2496 of the 2500"):
        marks.seal()


@pytest.mark.parametrize("given", [{"MEM_PER_NODE": 1100}, {"MEM_PER_CPU": 550, "CPUS_ON_NODE": 2}])
def test_a_slurm_job_counts_only_its_own_memory(given, monkeypatch):
    for name, value in given.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert pool.free_memory() == 1100 * 2**20 - pool.JOB_OVERHEAD
