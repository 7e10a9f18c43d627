"""The Airflow settings that wiremill's DAGs rely on.

Each kind of service takes `COMMON`, and then in this order:

    on one machine        EMBEDDED
    on a login node       EMBEDDED, CLUSTER, LOGIN_NODE
    on a Celery server    CLUSTER, SERVER
"""

import json
from collections.abc import Mapping

Config = Mapping[str, Mapping[str, object]]
_BUNDLE = {"name": "wiremill", "classpath": "wiremill.dags.bundle.PackageBundle", "kwargs": {}}
_SLOTS = 100_000
LOCAL_EXECUTOR = "wiremill.service.executors.local.LocalExecutor"
PATIENT_SQLITE = {"timeout": 120}  # seconds to wait for a writer, as on a shared disk that stalls

COMMON: Config = {
    "core": {
        "load_examples": False,
        "dags_are_paused_at_creation": False,
        "hostname_callable": "socket.gethostname",
        "max_active_tasks_per_dag": 2048,
    },
    "dag_processor": {
        "dag_bundle_config_list": json.dumps([_BUNDLE]),
        "min_file_process_interval": 600,
        "parsing_processes": 1,
    },
    # Swagger's and ReDoc's pages would have a signed-in browser run scripts from other hosts.
    "api": {"host": "127.0.0.1", "instance_name": "Wiremill", "enable_swagger_ui": False},
    "scheduler": {
        "task_instance_heartbeat_timeout_detection_interval": 3,
        "orphaned_tasks_check_interval": 30,
        # A batch that a dying worker took with it is queued again; see `restart_queue_clocks`.
        "task_queued_timeout": 300,
        "num_stuck_in_queued_retries": 100_000,
    },
    "workers": {"max_failed_heartbeats": 6},
}

EMBEDDED: Config = {
    "core": {"executor": LOCAL_EXECUTOR, "parallelism": 6, "default_pool_task_slot_count": 2048},
    "scheduler": {
        "scheduler_idle_sleep_time": 0.01,  # the executor sets the pace
        "max_tis_per_query": 6,
        # The executor sees a task die, so heartbeats can allow for a very busy machine.
        "task_instance_heartbeat_timeout": 300,
    },
    "workers": {"execution_api_timeout": 120},
}

CLUSTER: Config = {
    # Waiting batches hold slots, and must leave some for the tasks that get them machines.
    "core": {"parallelism": _SLOTS, "default_pool_task_slot_count": _SLOTS},
    # A heartbeat costs the API server about 15 ms, so it cannot take a thousand of them every 5 s.
    "workers": {"min_heartbeat_interval": 30},
    "scheduler": {"task_instance_heartbeat_timeout": 120, "max_tis_per_query": 128},
}

SERVER: Config = {
    "scheduler": {"scheduler_idle_sleep_time": 0.5},
    "workers": {"execution_api_timeout": 20},
}

LOGIN_NODE: Config = {
    "core": {"executor": "wiremill.service.executors.folder_executor.FolderExecutor"},
    "database": {"sql_alchemy_connect_args": "wiremill.service.config.PATIENT_SQLITE"},
}


def as_environment(*configs: Config) -> dict[str, str]:
    """Airflow's variables for `configs`, of which later ones override earlier ones."""
    return {
        f"AIRFLOW__{section}__{key}".upper(): str(value)
        for config in configs
        for section, options in config.items()
        for key, value in options.items()
    }
