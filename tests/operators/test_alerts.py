from types import SimpleNamespace

from tests.service.deployment import Inbox
from wiremill.service.client import RunId


def test_a_run_from_slack_has_its_alerts_in_its_thread_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path))
    from wiremill.operators import alerts

    inbox, left = Inbox(), []
    task = SimpleNamespace(xcom_push=lambda key, value: left.append(value["text"]))
    monkeypatch.setattr(alerts, "get_current_context", lambda: {"ti": task})
    monkeypatch.setenv("WIREMILL_WEBHOOK", f"{inbox.url}/hook")
    monkeypatch.setenv("WIREMILL_SLACK_WEBHOOK", f"{inbox.url}/slack")
    for run in ("slack-C0LAB-1.2", "cli-1"):
        alerts.alert(RunId("reconstruct", run), "started", run, "<link>")
    inbox.shutdown()
    assert left == ["slack-C0LAB-1.2", "cli-1"]
    assert [channel for channel, _ in inbox.messages] == ["hook", "slack", "hook"]
    plain = {"text": "cli-1\n&lt;link&gt;", "mrkdwn": False, "unfurl_links": False}
    assert inbox.messages[1][1] == plain
