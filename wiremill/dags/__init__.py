"""The DAGs. Airflow reads `pages/`, through the bundle in `bundle.py`."""
