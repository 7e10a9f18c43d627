import numpy as np
import pytest

from tests.helpers import make_layer, rows, run
from tests.proofreading.desk import Desk
from wiremill.proofreading import questions
from wiremill.proofreading.page.cell_views import BLUE, RED
from wiremill.review.evaluation import metrics


def sides(desk, question):
    shown, colours = desk.shown(question["layer"]), question["colours"]
    return [np.isin(shown, [int(n) for n in colours if colours[n] == side]) for side in (RED, BLUE)]


def test_true_answers_to_the_first_questions_mend_the_segmentation(output, tissue):
    desk, asked = Desk(output), []
    before = metrics.scores(metrics.overlaps(desk.shown(), tissue.labels))
    for _ in range(15):
        question = desk("question")
        red, blue = sides(desk, question)
        point = np.subtract(question["point"][::-1], desk.work.layer.bounds.start)
        assert red[*point] and blue.any()
        a, b = (np.bincount(tissue.labels[side].astype(int))[1:].argmax() for side in (red, blue))
        desk("answer", question=question["question"], value="same" if a == b else "different")
        assert (desk.shown()[red][0] == desk.shown()[blue][0]) == (a == b)
        asked.append(question["question"])
    after = metrics.scores(metrics.overlaps(desk.shown(), tissue.labels))
    assert len(set(asked)) == 15
    assert after["voi_split"] < 0.8 * before["voi_split"] and after["voi"] < before["voi"]
    desk("undo")
    assert desk("question")["question"] == asked[-1]


def test_people_get_different_questions_and_an_unsure_one_goes_to_another(output, monkeypatch):
    desk = Desk(output)
    first, other = desk("question"), desk("question", author="ben")
    assert not first["colours"].keys() & other["colours"].keys()
    desk("answer", question=first["question"], value="unsure")
    assert desk("question")["question"] != first["question"]
    assert Desk(output, "ben")("question")["question"] == first["question"]

    monkeypatch.setattr(questions, "_KEPT", 50)
    monkeypatch.setattr(questions, "_REVISION", 0)
    fewer = Desk(output, "ben")("question")
    assert fewer["left"] < first["left"] / 2
    assert (fewer["point"], fewer["probability"]) == (first["point"], first["probability"])


def test_a_proposed_cut_is_asked_about_where_it_lies(tmp_path):
    affinities = np.full((3, 6, 8, 400), 255, np.uint8)
    affinities[0, ..., 200] = 150
    classes = np.broadcast_to(np.where(np.arange(400) < 200, 2, 3), (6, 8, 400)).astype(np.uint64)
    inputs = {"affinities": make_layer(tmp_path / "in", affinities)}
    inputs["semantic"] = make_layer(tmp_path / "classes", classes)
    run(tmp_path / "run", inputs=inputs, segment={}, corrections={"min_gain": 5})
    assert len(rows(tmp_path / "run/segments.parquet")) == 1
    desk = Desk(tmp_path / "run")
    question = desk("question")
    assert question["together"] and question["point"][0] == pytest.approx(199.5, abs=1)
    desk("answer", question=question["question"], value="different")
    assert np.unique(desk.shown()).tolist() == [1, 201] and not desk("question")["left"]
