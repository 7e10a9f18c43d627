"""What `test_embedded` does from the fake Slack. It has the Airflow, which is slow to start."""

import re

from tests.helpers import wait_for
from tests.slack.lab import bot_command, write_settings
from wiremill.service.client import RunId


def start_follow_and_cancel(service, slack, job, settings):
    """The bot is restarted while the run goes on, and Slack then repeats the event."""
    job.hang()
    write_settings(settings, slack, job.folder)
    with bot_command(settings):
        asked = slack.say("@wiremill run", files=[slack.upload("a.json", job.spec().read_text())])
        run = RunId.of(re.search(r"as (\S+)\.", slack.hear(asked, "Running it", 300)["shown"])[1])
    with bot_command(settings):
        slack.deliver(asked, attempt=1)
        slack.hear(asked, "Started: watershed (17 tasks)", 300)
        wait_for(lambda: job.is_done(2), "the first tasks")
        slack.say("@wiremill status", asked)
        assert re.search(r"segment +begun +\d+ / 34", slack.hear(asked, "Time left")["shown"])
        slack.say("@wiremill cancel", asked)
        slack.hear(asked, "Stopped: the run was cancelled from Slack", 300)
    assert service.state(run) == "failed"
    assert "cancelled from Slack" in (job.output / "run.json").read_text()
    words = [post["shown"].split()[0] for post in slack.posts]
    assert words == [
        "Checking",
        "Running",
        "Started:",
        str(job.folder / "run"),
        "Cancelling",
        "Stopped:",
    ]
    runs = service.request("GET", "/api/v2/dags/~/dagRuns?run_id_pattern=slack-")["dag_runs"]
    assert [own["dag_run_id"] for own in runs] == [run.run]


def approve_section_3(service, slack, output, settings):
    """Of a run that was started elsewhere. It is then followed to its end."""
    with bot_command(write_settings(settings, slack, output.parent)):
        asked = slack.say(f"@wiremill status {output.name}")
        assert "section 3: it is blank" in slack.hear(asked, "The run waits")["shown"]
        slack.say(f"@wiremill approve {output.name} 3", asked)
        slack.hear(asked, "Approved 3. The run goes on.")
        slack.hear(asked, "montage_inspection is done", 300)
        link = slack.hear(asked, "Finished in", 300)["links"]["Airflow"]
    assert link.startswith(f"{service.url}/dags/reconstruct/runs/")
