"""Training as on a GPU, where threads draw the examples."""

import threading

import pytest
import torch

from tests.helpers import wait_for
from tests.nets.training.test_training import recipe
from wiremill.errors import WiremillError
from wiremill.nets.training import distributed, prefetch
from wiremill.nets.training.net_training import Training

GPU = torch.device("cuda", 0)


def test_resumed_with_threads_it_learns_the_same_weights(sample, tmp_path, monkeypatch):
    monkeypatch.setattr("wiremill.nets.training.training_page.write_page", lambda *_: None)
    monkeypatch.setattr("wiremill.nets.training.calibration.can_calibrate", lambda card: False)
    keys = {"steps": 10, "batch_size": 2}
    Training(recipe(sample, tmp_path / "plain", **keys)).run()
    monkeypatch.setattr(prefetch, "drawing_threads", lambda device: 3)
    first, before = Training(recipe(sample, tmp_path / "ahead", **keys)), threading.active_count()

    def interrupt():
        assert threading.active_count() > before
        if first.step == 4:
            first.save()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        first.run(interrupt)
    assert threading.active_count() <= before
    Training(recipe(sample, tmp_path / "ahead", **keys)).run()
    assert (tmp_path / "ahead").read_bytes() == (tmp_path / "plain").read_bytes()


def test_a_few_later_steps_are_drawn_while_a_gpu_learns():
    drawn = []
    with prefetch.prefetched(drawn.append, range(1000), GPU) as examples:
        next(examples)
        wait_for(lambda: {1, 2} <= set(drawn), "the next steps", pause=0.01)
    assert len(drawn) < 20


def test_a_full_gpu_is_named_with_its_remedy():
    with pytest.raises(WiremillError, match="batch_size"), prefetch.prefetched(str, [], GPU):
        raise torch.OutOfMemoryError("CUDA out of memory")


def test_a_process_that_is_left_without_a_gpu_does_not_join_a_team_on_gpus(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "3")
    monkeypatch.setenv("RANK", "2")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(distributed, "best_device", lambda: torch.device("cpu"))
    with pytest.raises(WiremillError, match="process 2 has no GPU"):
        distributed.ProcessGroup()
