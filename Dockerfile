# For CPUs, or with `--build-arg DEVICE=gpu` for NVIDIA's GPUs; see docs/reference/gpus.md.
ARG DEVICE=cpu

# pip's torch for Linux brings CUDA's libraries with it.
FROM python:3.11-slim-bookworm AS gpu

# conda-forge has the same version without them, which pip then leaves alone.
FROM python:3.11-slim-bookworm AS cpu
COPY --from=mambaorg/micromamba:2 /bin/micromamba /usr/local/bin/
COPY constraints.txt /tmp/
RUN micromamba create --yes --root-prefix /tmp/mamba --prefix /opt/python --channel conda-forge \
        python=3.11 pip "pytorch-cpu==$(sed -n 's/^torch==//p' /tmp/constraints.txt)" \
    && rm -r /tmp/mamba
ENV PATH=/opt/python/bin:$PATH

FROM ${DEVICE}
ARG DEVICE
COPY . /src
# onnxruntime and onnxruntime-gpu install the same files, so one must go before the other comes.
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && if [ "$DEVICE" = gpu ]; then \
        pip uninstall --yes onnxruntime \
        && pip install --no-cache-dir --constraint /src/constraints.txt onnxruntime-gpu; \
    fi \
    && rm -r /src \
    && useradd --uid 1000 --gid 0 --home-dir /var/lib/wiremill wiremill \
    && install -d -m 0775 -g 0 /var/lib/wiremill /var/lib/wiremill/logs

# Any user id works, as long as its group is 0: the files of a run then belong to whoever runs it.
ENV HOME=/var/lib/wiremill \
    AIRFLOW_HOME=/var/lib/wiremill \
    NUMBA_CACHE_DIR=/var/lib/wiremill/numba \
    USER=wiremill
# onnxruntime would report usage to Microsoft.
ENV ORT_DISABLE_TELEMETRY=1
USER 1000:0
WORKDIR /var/lib/wiremill
CMD ["wiremill", "--help"]
