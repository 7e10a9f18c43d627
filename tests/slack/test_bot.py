"""Conversations with the bot, without Airflow."""

import json
import re
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import make_layer, plan_of, run_plan, smooth_affinities, wait_for, write_spec
from tests.slack.fake_slack import BOT, GUEST, LAB, LOBBY, MEMBER, FakeSlack
from tests.slack.lab import Puppet, bot_here, write_settings
from wiremill.cli.slack import check
from wiremill.engine.lease import Lease, identify
from wiremill.service.client import RunId
from wiremill.slack import bot, chat

SPEC = "output: {}\ninputs: {{affinities: affinities}}\nsegment: {{}}\n"


@pytest.fixture(scope="module", autouse=True)
def _quickly():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bot, "LOOK_SECONDS", 0.02)
        patch.setattr(chat, "PAUSE", 0.002)
        yield


def furnish(folder, slack):
    """Checks wait while `gate` is cleared."""
    root, gate = folder / "root", threading.Event()
    make_layer(root / "affinities", smooth_affinities(np.random.default_rng(0), (4, 16, 16)))
    lab = SimpleNamespace(root=root, slack=slack, airflow=Puppet(), gate=gate)
    settings = write_settings(folder / "slack.json", slack, root)
    lab.bot = lambda: bot_here(settings, lab.airflow, lambda keys: gate.wait() and check(keys))
    gate.set()
    return lab


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with FakeSlack(speed=1000) as slack:
        lab = furnish(tmp_path_factory.mktemp("lab"), slack)
        with lab.bot():
            yield lab
        assert not any(post["pings"] for post in slack.posts)


def start(lab, output):
    asked = lab.slack.say("@wiremill run", files=[lab.slack.upload("s.yaml", SPEC.format(output))])
    lab.slack.hear(asked, "Running it")
    return asked, lab.airflow.triggered[-1][0]


def plan_in(lab, output):
    return plan_of(
        lab.root / output, inputs={"affinities": str(lab.root / "affinities")}, segment={}
    )


def shown(lab, typed, *within, **more):
    """The next answer, but for the one that a check has begun."""
    asked = lab.slack.say(f"@wiremill {typed}", *within, **more)
    while (text := lab.slack.hear(asked, "")["shown"]).startswith("Checking"):
        pass
    return text


def test_a_spec_is_checked_and_then_run_with_changes_in_its_thread(lab):
    (lab.root / "project").mkdir()
    write_spec(
        lab.root / "project/spec.json",
        output="a",
        inputs={"affinities": "../affinities"},
        segment={},
    )
    before = len(lab.airflow.triggered)
    asked = lab.slack.say("@wiremill check project/spec.json segment.threshold=0.6")
    assert "16 x 16 x 4 voxels" in lab.slack.hear(asked, "The spec is valid")["shown"]
    assert len(lab.airflow.triggered) == before
    assert "Running it" in shown(lab, "run output=\u201cb c\u201d bbox=[0, 0, 0, 8, 8, 4]", asked)
    run, conf = lab.airflow.triggered[-1]
    assert (run.dag, conf["output"]) == ("segmentation", f"file://{lab.root}/project/b c")
    assert (conf["segment"]["threshold"], conf["bbox"]) == (0.6, [0, 0, 0, 8, 8, 4])
    assert "has not begun" in shown(lab, "status", asked)
    assert f"project/b c  {run.owner}" in shown(lab, "status")


@pytest.mark.parametrize("flag", ["--redo segment", "\u2014redo=segment", "redo=[segment]"])
def test_finished_results_are_replaced_only_on_request(lab, flag):
    output, before = f"done{len(flag)}-{flag[0]}", len(lab.airflow.triggered)
    run_plan(plan_in(lab, output))
    file = lab.slack.upload("s.yaml", SPEC.format(output))
    asked = lab.slack.say("@wiremill run segment.threshold=0.6", files=[file])
    said = lab.slack.hear(asked, "Not started")["shown"]
    assert "segment.threshold is 0.6, and was 0.35" in said and "run --redo segment" in said
    assert "The spec is valid. Send `run --redo segment`" in shown(lab, f"check {flag}", asked)
    assert "Not started" in shown(lab, "run", asked)
    assert len(lab.airflow.triggered) == before
    assert "Running it" in shown(lab, f"run {flag}", asked)
    conf = lab.airflow.triggered[-1][1]
    assert (conf["redo"], conf["segment"]) == (["segment"], {"threshold": 0.6})


def test_a_named_spec_that_has_changed_is_not_run_as_it_was(lab):
    (file := lab.root / "edited.yaml").write_text(SPEC.format("first"))
    asked = lab.slack.say("@wiremill check edited.yaml")
    lab.slack.hear(asked, "The spec is valid")
    file.write_text(SPEC.format("second"))
    assert "edited.yaml has changed" in shown(lab, "run", asked)
    assert "The spec is valid" in shown(lab, "check edited.yaml", asked)
    assert f"{lab.root}/second" in shown(lab, "check", asked)


def test_a_refused_spec_does_not_leave_the_one_before_it_to_be_run(lab):
    asked = lab.slack.say("@wiremill check", files=[lab.slack.upload("s", SPEC.format("before"))])
    lab.slack.hear(asked, "The spec is valid")
    outside = lab.slack.upload("s.yaml", SPEC.format("../outside"))
    assert "output: " in shown(lab, "check", asked, files=[outside])
    assert "attach a spec" in shown(lab, "run", asked)


def test_alerts_come_once_and_in_their_runs_thread_also_after_an_outage(lab):
    (one, first), (other, second) = start(lab, "one"), start(lab, "other")
    lab.airflow.leave(second, "plan", "started", "started: second")
    lab.slack.hear(other, "Started: second.")
    lab.slack.down = True
    lab.airflow.leave(first, "plan", "started", "started: first")
    lab.slack.say("@wiremill help")
    wait_for(lambda: lab.slack.refused > 2, "some tries", pause=0.01)
    lab.slack.down = False
    lab.airflow.failures[first] = "<!channel> *chunk* & is damaged"
    lab.slack.hear(one, "have: <!channel> *chunk* & is damaged")
    lab.airflow.cancel(first, "it is damaged")
    lab.slack.hear(one, "Stopped: it is damaged")
    assert [post["shown"].split()[0] for post in lab.slack.thread(one)] == [
        "Checking",
        "Running",
        "Started:",
        "A",
        "Stopped:",
    ]
    assert len(lab.slack.thread(other)) == 3


def test_a_finished_run_has_links_and_a_status_by_its_folder(lab):
    asked, run = start(lab, "whole")
    run_plan(plan_in(lab, "whole"))
    lab.airflow.leave(run, "close", "finished", "finished in 2.0 min")
    lab.airflow.states[run] = "success"
    links = lab.slack.hear(asked, "Finished in 2.0 min.")["links"]
    assert links["Viewer"] == f"https://airflow.example/wiremill/{run.owner}/view"
    assert "Report" not in links  # it has made none
    assert re.search(r"segment +done", shown(lab, "status whole", user=GUEST))
    assert "open it with `wiremill view`" in shown(lab, "links whole")
    assert "no run of this Airflow is writing" in shown(lab, "cancel", asked)


def test_only_listed_users_in_listed_channels_command(lab):
    asked, run = start(lab, "guarded")
    lab.airflow.leave(run, "ask", "waiting", "waits", ("section 1: blank",), (1,))
    lab.slack.hear(asked, "The run waits")
    before, file = len(lab.airflow.triggered), lab.slack.upload("s", SPEC.format("theirs"))
    for command in ("check", "run", "cancel guarded", "approve guarded all"):
        assert f"you, {GUEST}, are not" in shown(lab, command, user=GUEST, files=[file])
        assert f"channel, {LOBBY}, is not" in shown(lab, command, channel=LOBBY, files=[file])
    assert "guarded" not in shown(lab, "status", channel=LOBBY)
    assert (len(lab.airflow.triggered), lab.airflow.state(run)) == (before, "running")
    assert lab.airflow.question(run)
    assert not any(file in path for path in lab.slack.requests)
    assert "approve OUTPUT" in shown(lab, "", user=GUEST)


def test_bots_edits_and_talk_start_nothing(lab):
    (lab.root / "idle.yaml").write_text(SPEC.format("idle"))
    before = len(lab.airflow.triggered)
    bots = [
        lab.slack.say("@wiremill run idle.yaml", user=own, bot_id="B1") for own in (BOT, MEMBER)
    ]
    assert "begins with my name" in lab.slack.hear(lab.slack.say("no @wiremill run"), "")["shown"]
    asked = lab.slack.say("@wiremill ran idle.yaml")
    lab.slack.hear(asked, "did you mean run?")
    edit = {"text": f"<@{BOT}> run idle.yaml", "edited": {"user": MEMBER, "ts": "2.000001"}}
    lab.slack.deliver(asked | edit)
    lab.slack.hear(asked, "An edit starts nothing")
    assert (len(lab.airflow.triggered), [*map(lab.slack.thread, bots)]) == (before, [[], []])


def test_sections_are_approved_one_by_one(lab):
    asked, run = start(lab, "stack")
    assert "is not waiting" in shown(lab, "approve 3", asked)
    problems = ("section 3: it is blank", "section 7: it is torn", "section 8: it is torn")
    lab.airflow.leave(run, "ask", "waiting", "waits", problems, (3, 7, 8))
    assert "it is torn" in lab.slack.hear(asked, "failed their checks: 3, 7, 8.")["shown"]
    assert "with their numbers" in shown(lab, "approve", asked)
    assert "not wait for section 4" in shown(lab, "approve 3 4", asked)
    assert "still waits for 3, 8" in shown(lab, "approve section 7", asked)
    assert lab.airflow.question(run)
    assert "The run goes on" in shown(lab, "approve stack 3, 8")
    lab.airflow.answers.remove((run, "ask"))  # Airflow has lost the answer
    wait_for(lambda: (run, "ask") in lab.airflow.answers, "the answer again", 30, 0.01)
    lab.airflow.leave(run, "ask later", "waiting", "waits", problems[:1], (3,))
    lab.slack.hear(asked, "failed their checks: 3.")
    assert "The run waits" in shown(lab, "approve", asked)


def test_a_slow_check_holds_up_no_other_command_and_can_be_cancelled(lab):
    running, run = start(lab, "slow")
    before = len(lab.airflow.triggered)
    lab.gate.clear()
    try:
        asked = lab.slack.say("@wiremill run", files=[lab.slack.upload("s", SPEC.format("never"))])
        assert "still checking" in shown(lab, "run", asked)
        assert "Cancelled before it began" in shown(lab, "cancel", asked)
        assert "Cancelling" in shown(lab, "cancel", running)
        lab.slack.hear(running, f"cancelled from Slack by {MEMBER}")
    finally:
        lab.gate.set()
    assert "Running it" in shown(lab, "run", running)
    (resumed, conf), *others = lab.airflow.triggered[before:]
    assert (resumed != run, conf["output"], others) == (True, f"file://{lab.root}/slow", [])


def test_a_folder_and_a_thread_have_one_run_at_a_time(lab):
    asked, run = start(lab, "busy")
    assert "this thread's run is under way" in shown(lab, "run output=free", asked)
    same = lab.slack.upload("s", SPEC.format("busy"))
    assert f"in use by the run {run.owner}" in shown(lab, "run", files=[same])
    plan = plan_in(lab, "local")
    plan.open(Lease(plan.folder.leases, "local-1", identify()))
    assert "in use by the run local-1" in shown(lab, "run output=local", files=[same])
    assert "no run of this Airflow" in shown(lab, "cancel local")


def test_a_run_from_elsewhere_is_cancelled_by_its_folder_and_frees_it(lab):
    plan = plan_in(lab, "cli")
    plan.open(lease := Lease(plan.folder.leases, "segmentation/cli-1"))
    lab.airflow.states[RunId("segmentation", "cli-1")] = "running"
    lab.slack.hear(lab.slack.say("@wiremill cancel cli"), "Stopped: the run was cancelled")
    assert not lease.held()
    for command in ("status", "cancel", "links", "approve", "check", "run"):
        assert "leads outside the bot's roots" in shown(lab, f"{command} ../slack.json")


def test_a_run_that_airflow_has_lost_frees_its_thread(lab):
    asked, run = start(lab, "lost")
    del lab.airflow.states[run]
    lab.slack.hear(asked, "Airflow has no run")
    assert "Running it" in shown(lab, "run", asked)


def test_files_that_cannot_be_used(lab):
    slack = lab.slack
    elsewhere = slack.url.replace("127.0.0.1", "localhost")  # the same server, so it would know
    linked = slack.upload("doc", "", url_private_download=f"{elsewhere}/T0-F0/drive")
    for words, files in {
        "doc is not kept by Slack": [linked],
        "would not hand over": [slack.upload("s", "", withheld=True)],
        "larger than 1 MiB": [slack.upload("s", "#" * (3 << 20))],
        "s.yaml, line 1: replace its curly": [slack.upload("../s.yaml", "output: \u201ca\u201d")],
        "give one spec": [slack.upload("a", ""), slack.upload("b", "")],
        "file_not_found": ["F404"],
    }.items():
        assert words in shown(lab, "check", files=files)
    assert not [path for path in slack.requests if path.endswith(("drive", "signin"))]
    slack.scopes.remove("files:read")
    assert "give the app the scope files:read" in shown(lab, "check", files=[linked])
    slack.scopes.append("files:read")


def test_it_answers_on_a_renewed_connection(lab):
    lab.slack.refresh()
    assert "this list" in shown(lab, "help")


def test_a_repeated_event_starts_no_second_run_and_a_restart_loses_no_alert(tmp_path):
    with FakeSlack(speed=1000) as slack:
        lab = furnish(tmp_path, slack)
        with lab.bot():
            asked, run = start(lab, "once")
            slack.deliver(asked, attempt=1)
            lab.airflow.leave(run, "plan", "started", "started: all")
            slack.hear(asked, "Started")
            lab.gate.clear()
            cut = slack.say("@wiremill run", files=[slack.upload("s", SPEC.format("cut short"))])
            slack.hear(cut, "Checking")
        lab.airflow.leave(run, "watershed.teardown", "stage_done", "watershed is done")
        lab.airflow.states[run] = "success"
        wait_for(lambda: not slack.sockets, "the connection's end", pause=0.01)
        with lab.bot():
            slack.hear(asked, "Finished")
            slack.hear(cut, "I was stopped")
            lab.gate.set()
            for event in (asked, cut):
                slack.deliver(event, attempt=2)
            assert "channel: none" in shown(lab, "status")
    words = [post["shown"].split()[0] for post in slack.thread(asked)]
    assert words == ["Checking", "Running", "Started:", "watershed", "Finished."]
    assert [own.run for own, _ in lab.airflow.triggered] == [f"slack-{LAB}-{asked['ts']}"]
    assert len(slack.thread(cut)) == 2
    kept = [file.read_text() for file in (tmp_path / "memory").rglob("*.json")]
    assert all(json.loads(text)["format_version"] == 1 and "hush" not in text for text in kept)
