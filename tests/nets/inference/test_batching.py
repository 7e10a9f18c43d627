"""What a process does once it has a GPU, with the CPU standing in for that."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.helpers import make_layer, plan_of, read, rows, run, wait_for
from wiremill.engine.workers import gpus
from wiremill.engine.workers.pool import Job
from wiremill.nets.inference import batching, ffn_predictor, predictor
from wiremill.nets.inference.batching import Batcher, in_parts
from wiremill.nets.models import Model

PATCHES = np.random.default_rng(0).normal(size=(40, 1, 2, 4, 4)).astype(np.float32)


@pytest.fixture
def to_gpu(monkeypatch):
    def switch():
        monkeypatch.setattr(gpus, "held", type(gpus.held)(gpu=0))

    for module in (predictor, ffn_predictor):
        monkeypatch.setattr(module, "best_device", lambda: torch.device("cpu"))
    return switch


def fussy(batch):
    """As a GPU's rounding may, the answer depends on the batch's size and the place in it."""
    return batch + len(batch) + np.arange(len(batch), dtype="f4").reshape(-1, 1, 1, 1, 1) / 10


def test_patches_gather_while_the_gpu_is_busy_and_answer_as_they_do_alone(to_gpu):
    to_gpu()
    taken, free = [], threading.Event()

    def net(batch):
        assert free.wait(60)
        taken.append(batch.any((1, 2, 3, 4)).sum())
        return fussy(batch)

    batcher, mixed = Batcher(net), [*PATCHES, *PATCHES[:5, :, :1]]
    with ThreadPoolExecutor(len(mixed)) as threads:
        answers = threads.map(batcher, mixed)
        wait_for(lambda: len(batcher._waiting) == len(mixed), "every patch", pause=0.01)
        free.set()
    assert (sum(taken), len(taken) < len(mixed) / 2) == (len(mixed), True)
    for patch, answer in zip(mixed, answers, strict=True):
        np.testing.assert_array_equal(answer, Batcher(fussy)(patch))
        assert np.ptp(answer - patch) < 1e-5


def test_batches_shrink_until_they_fit_and_the_user_hears_of_it(to_gpu):
    to_gpu()
    sizes, room = [], 3

    def net(batch):
        sizes.append(len(batch))
        if len(batch) > room:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return -batch

    with ThreadPoolExecutor(16) as threads:
        np.testing.assert_array_equal(list(threads.map(Batcher(net), PATCHES)), -PATCHES)
    assert (sizes[:2], set(sizes[2:])) == ([8, 4], {2})
    assert "smaller batches" in gpus.held.warnings.pop()
    np.testing.assert_array_equal(in_parts(net, PATCHES[:7]), -PATCHES[:7])
    assert "smaller batches" in gpus.held.warnings.pop()
    room = 0
    for attempt in (lambda: Batcher(net)(PATCHES[0]), lambda: in_parts(net, PATCHES)):
        with pytest.raises(torch.OutOfMemoryError):
            attempt()


def test_any_other_error_reaches_every_caller(to_gpu):
    to_gpu()
    batcher = Batcher(lambda batch: 1 / 0)
    with ThreadPoolExecutor(16) as threads:
        futures = [threads.submit(batcher, patch) for patch in PATCHES]
    assert {type(future.exception()) for future in futures} == {ZeroDivisionError}


@pytest.mark.parametrize("patches", [{}, {"patch_size": [32, 32, 6], "overlap": [8, 8, 2]}])
def test_affinities_are_those_of_the_cpu_in_any_chunks(
    tissue, patches, to_gpu, tmp_path, monkeypatch
):
    monkeypatch.setattr("wiremill.nets.inference.tiles._TILE", (4, 24, 24))
    monkeypatch.setattr(batching, "_MOST", 2)
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:8, :48, :48])}

    def affinities(name, chunk):
        keys = {"precision": "float32", "dtype": "float32", "chunk_size": chunk} | patches
        run(tmp_path / name, inputs=inputs, affinities=keys)
        return read(tmp_path / name / "affinities")

    on_cpu = affinities("cpu", [48, 48, 8])
    to_gpu()
    whole, cut = affinities("whole", [48, 48, 8]), affinities("cut", [24, 48, 4])
    np.testing.assert_array_equal(whole, cut)
    np.testing.assert_allclose(whole, on_cpu, atol=1e-3)
    assert (whole != on_cpu).any(), "batches take other kernels, so these were none"


def test_partners_are_those_of_the_cpu(sample, to_gpu, tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "_MOST", 2)
    layers = {"image": "image", "segmentation": "labels", "clefts": "clefts"}
    keys = {"inputs": {key: str(sample / name) for key, name in layers.items()}}
    keys |= {"synapses": {"precision": "float32"}, "bbox": [0, 0, 0, 128, 128, 28]}
    run(tmp_path / "cpu", **keys)
    to_gpu()
    run(tmp_path / "gpu", **keys)
    columns = "id", "pre_id", "post_id"
    on_cpu, on_gpu = (rows(tmp_path / n / "synapses.parquet", *columns) for n in ("cpu", "gpu"))
    assert (on_gpu, len(on_cpu) > 1) == (on_cpu, True)


def test_a_flooding_net_sees_what_it_sees_on_the_cpu(tissue, to_gpu):
    flooder = ffn_predictor.Flooder(Model.open("starter", "ffn"), "float32")
    image = tissue.image[:, :32, :32].astype(np.float32)
    on_cpu = flooder.embed(image)
    to_gpu()
    np.testing.assert_allclose(flooder.embed(image), on_cpu, atol=1e-2)


def test_only_the_waves_of_nets_ask_for_a_gpu(sample, tmp_path):
    plan = plan_of(tmp_path, inputs={"image": str(sample / "image")}, affinities={}, segment={})
    jobs = (Job.of(stage, wave, None) for stage in plan.stages for wave in stage.waves())
    asking = {job.marks.label: job.runtime for job in jobs if job.runtime}
    assert asking == {"affinities/predict": "torch", "model_check/judge": "torch"}
