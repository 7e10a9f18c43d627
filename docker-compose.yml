# The cluster deployment; see docs/guides/deployment.md. `wiremill secrets` writes the .env that it needs.
name: wiremill

x-wiremill: &wiremill
  image: ${WIREMILL_IMAGE:-wiremill:local}
  user: ${WIREMILL_UID:-1000}:0
  init: true
  restart: unless-stopped
  volumes:
    - logs:/var/lib/wiremill/logs
    # The same path inside and outside, so that a spec means the same in both.
    - ${WIREMILL_FILES:-/srv/wiremill}:${WIREMILL_FILES:-/srv/wiremill}
    # Keys for buckets, as cloud-volume keeps them. A machine on Compute Engine needs none.
    - ${WIREMILL_BUCKET_CREDENTIALS:-no-credentials}:/var/lib/wiremill/.cloudvolume/secrets:ro
  # Or variables such as AWS_ACCESS_KEY_ID.
  env_file: [{path: bucket.env, required: false}]
  environment:
    AIRFLOW__CORE__EXECUTOR: CeleryExecutor
    AIRFLOW__CORE__AUTH_MANAGER: airflow.providers.fab.auth_manager.fab_auth_manager.FabAuthManager
    AIRFLOW__CORE__FERNET_KEY: ${WIREMILL_FERNET_KEY:?run wiremill secrets}
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: ${WIREMILL_API:-http://api-server:8080}/execution/
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://wiremill:${WIREMILL_POSTGRES_PASSWORD:?run wiremill secrets}@${WIREMILL_POSTGRES:-postgres:5432}/wiremill
    # Not the database, which allows too few connections for a large cluster.
    AIRFLOW__CELERY__RESULT_BACKEND: redis://:${WIREMILL_REDIS_PASSWORD:?run wiremill secrets}@${WIREMILL_REDIS:-redis:6379}/1
    AIRFLOW__CELERY__BROKER_URL: redis://:${WIREMILL_REDIS_PASSWORD:?run wiremill secrets}@${WIREMILL_REDIS:-redis:6379}/0
    AIRFLOW__API__HOST: ${WIREMILL_API_HOST:-0.0.0.0}
    AIRFLOW__API__PORT: ${WIREMILL_API_PORT:-8080}
    AIRFLOW__API__WORKERS: ${WIREMILL_API_WORKERS:-1}
    AIRFLOW__API__BASE_URL: ${WIREMILL_PUBLIC_URL:-http://127.0.0.1:8080}
    AIRFLOW__API__SECRET_KEY: ${WIREMILL_SECRET_KEY:?run wiremill secrets}
    AIRFLOW__API_AUTH__JWT_SECRET: ${WIREMILL_JWT_SECRET:?run wiremill secrets}
    ORT_DISABLE_TELEMETRY: "1"  # or onnxruntime reports usage to Microsoft
    WIREMILL_AIRFLOW_URL: ${WIREMILL_API:-http://api-server:8080}
    WIREMILL_AIRFLOW_PASSWORD: ${WIREMILL_AIRFLOW_PASSWORD:?run wiremill secrets}
    WIREMILL_CLUSTER: ${WIREMILL_CLUSTER:-}
    WIREMILL_POOL_SIZE: ${WIREMILL_POOL_SIZE:-1}
    WIREMILL_SLACK_WEBHOOK: ${WIREMILL_SLACK_WEBHOOK:-}
    WIREMILL_WEBHOOK: ${WIREMILL_WEBHOOK:-}
    WIREMILL_UPLOAD_SPEC: ${WIREMILL_UPLOAD_SPEC:-}
    WIREMILL_UPLOAD_TOKEN: ${WIREMILL_UPLOAD_TOKEN:-}
  depends_on:
    add-admin: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

x-patience: &patience
  interval: 30s
  timeout: 30s
  retries: 5
  start_period: 60s

x-worker: &worker
  <<: *wiremill
  depends_on:
    api-server: {condition: service_healthy}
  healthcheck:
    <<: *patience
    test: [CMD, wiremill, worker, --ping]

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    command: [postgres, -c, max_connections=500]
    environment:
      POSTGRES_USER: wiremill
      POSTGRES_PASSWORD: ${WIREMILL_POSTGRES_PASSWORD:?run wiremill secrets}
    ports: ["${WIREMILL_BIND:-127.0.0.1}:5432:5432"]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      <<: *patience
      interval: 5s
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, wiremill]

  redis:
    image: redis:7.2
    restart: unless-stopped
    command: [redis-server, --requirepass, "${WIREMILL_REDIS_PASSWORD:?run wiremill secrets}",
              --maxclients, "30000"]
    ulimits: {nofile: 32768}
    environment:
      REDISCLI_AUTH: ${WIREMILL_REDIS_PASSWORD:?run wiremill secrets}
    ports: ["${WIREMILL_BIND:-127.0.0.1}:6379:6379"]
    healthcheck:
      <<: *patience
      interval: 5s
      test: [CMD, redis-cli, -e, ping]

  migrate:
    <<: *wiremill
    build: .
    restart: "no"
    command: [wiremill, airflow, db, migrate]
    depends_on:
      postgres: {condition: service_healthy}

  add-admin:
    <<: *wiremill
    restart: "no"
    command: [wiremill, airflow, users, create, --role=Admin, --username=admin,
              --firstname=Wiremill, --lastname=Admin, --email=admin@localhost,
              --password, "${WIREMILL_AIRFLOW_PASSWORD:?run wiremill secrets}"]
    depends_on:
      migrate: {condition: service_completed_successfully}

  api-server:
    <<: *wiremill
    command: [wiremill, airflow, api-server]
    ports: ["${WIREMILL_BIND:-127.0.0.1}:${WIREMILL_API_PORT:-8080}:${WIREMILL_API_PORT:-8080}"]
    healthcheck:
      <<: *patience
      interval: 10s
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:${WIREMILL_API_PORT:-8080}/api/v2/version').raise_for_status()"]

  scheduler:
    <<: *wiremill
    command: [wiremill, airflow, scheduler, --skip-serve-logs]
    healthcheck:
      <<: *patience
      test: [CMD, wiremill, airflow, jobs, check, --job-type, SchedulerJob, --local]

  dag-processor:
    <<: *wiremill
    command: [wiremill, airflow, dag-processor]
    healthcheck:
      <<: *patience
      test: [CMD, wiremill, airflow, jobs, check, --job-type, DagProcessorJob, --local]

  # Plans, scales and alerts. It is always up, while instance groups go to zero.
  manager:
    <<: *worker
    command: [wiremill, worker, --queue, default]

  # The fixed pool. With instance groups, start it with `--scale worker=0`.
  worker:
    <<: *worker
    command: [wiremill, worker, --queue, "cpu,gpu,highmem"]

volumes:
  database:
  logs:
  no-credentials:
