"""Tasks that share the steps of a wave."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from wiremill.segmentation.agglomeration.shared_steps import Step
from wiremill.volumes.store import Store, to_url

PIECES = 4
TABLE = np.arange(PIECES**2).reshape(PIECES, PIECES)


def transposing(folder, on_make=lambda step, piece: None):
    """The first step deals a row of TABLE by columns, and the second collects a column."""

    def deal(row):
        on_make("deal", row)
        return [{"cells": {"value": np.array([value])}} for value in TABLE[row]]

    def collect(column):
        on_make("collect", column)
        return [dealt.joined(column)]

    store = Store(to_url(folder))
    dealt = Step(store / "dealt", PIECES, deal)
    return Step(store / "collected", PIECES, collect, dealt)


def assert_transposed(step):
    np.testing.assert_array_equal(step.joined(0)["cells"]["value"], TABLE.T.ravel())


def test_one_task_does_it_all_and_leaves_nothing_for_the_next(tmp_path):
    made = []
    step = transposing(tmp_path, lambda *piece: made.append(piece))
    step.complete(2), step.complete(3)
    assert len(made) == len(set(made)) == 2 * PIECES
    assert_transposed(step)


def test_tasks_that_start_together_take_different_pieces(tmp_path):
    together, firsts = threading.Barrier(PIECES, timeout=60), {}

    def on_make(_, piece):
        if threading.get_ident() not in firsts:
            firsts[threading.get_ident()] = piece
            together.wait()

    step = transposing(tmp_path, on_make)
    with ThreadPoolExecutor(PIECES) as pool:
        list(pool.map(step.complete, range(PIECES)))
    assert sorted(firsts.values()) == list(range(PIECES))
    assert_transposed(step)


def test_a_task_goes_on_where_a_killed_one_stopped(tmp_path):
    made = []

    def on_make(*piece):
        if len(made) == PIECES + 1:
            raise KeyboardInterrupt
        made.append(piece)

    with pytest.raises(KeyboardInterrupt):
        transposing(tmp_path, on_make).complete(0)
    step = transposing(tmp_path, lambda *piece: made.append(piece))
    step.complete(0)
    assert len(made) == len(set(made)) == 2 * PIECES
    assert_transposed(step)


def test_pieces_that_are_damaged_or_gone_are_made_again(tmp_path):
    step = transposing(tmp_path)
    step.complete(0)
    (tmp_path / "collected/1").write_bytes((tmp_path / "collected/1").read_bytes()[:-3])
    (tmp_path / "dealt/2").write_bytes(b"")
    (tmp_path / "dealt/3").unlink()
    assert_transposed(step)
