"""Buttons on a run's last task, that lead to its report and its viewer."""

from typing import Any, ClassVar

from airflow.sdk import BaseOperator, BaseOperatorLink

from wiremill.operators.run import service_url
from wiremill.service.client import RunId


class _SiteLink(BaseOperatorLink):
    page: ClassVar[str]

    def get_link(self, operator: BaseOperator, *, ti_key: Any) -> str:
        return f"{RunId(ti_key.dag_id, ti_key.run_id).site(service_url())}/{self.page}"


class ReportLink(_SiteLink):
    name, page = "Report", "report.html"


class ViewerLink(_SiteLink):
    name, page = "Viewer", "view"
