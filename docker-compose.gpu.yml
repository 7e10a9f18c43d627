# A worker with the server's GPUs; see docs/reference/gpus.md. It goes on top of docker-compose.yml.
services:
  worker:
    command: [wiremill, worker, --queue, "cpu,highmem"]

  gpu-worker:
    extends: {file: docker-compose.yml, service: worker}
    image: ${WIREMILL_GPU_IMAGE:-wiremill:gpu}
    build:
      context: .
      args: {DEVICE: gpu}
    command: [wiremill, worker, --queue, gpu]
    environment:
      WIREMILL_REQUIRE_GPU: ${WIREMILL_REQUIRE_GPU:-1}
      WIREMILL_GPU_PROCESSES: ${WIREMILL_GPU_PROCESSES:-}
    shm_size: 2gb  # for NCCL, when several GPUs train
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}
