"""Buttons on a run's last task, that lead to its report and its viewer."""

from typing import Any, ClassVar
from urllib.parse import quote

from airflow.sdk import BaseOperator, BaseOperatorLink

from wiremill.operators.run import service_url

PREFIX = "/wiremill"


class _SiteLink(BaseOperatorLink):
    page: ClassVar[str]

    def get_link(self, operator: BaseOperator, *, ti_key: Any) -> str:
        run = f"{quote(ti_key.dag_id, '')}/{quote(ti_key.run_id, '')}"
        return f"{service_url().rstrip('/')}{PREFIX}/{run}/{self.page}"


class ReportLink(_SiteLink):
    name, page = "Report", "report.html"


class ViewerLink(_SiteLink):
    name, page = "Viewer", "view"
