FROM python:3.11-slim-bookworm

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && rm -r /src \
    && useradd --uid 1000 --gid 0 --home-dir /var/lib/wiremill wiremill \
    && install -d -m 0775 -g 0 /var/lib/wiremill /var/lib/wiremill/logs

# Any user id works, as long as its group is 0: the files of a run then belong to whoever runs it.
ENV HOME=/var/lib/wiremill \
    AIRFLOW_HOME=/var/lib/wiremill \
    NUMBA_CACHE_DIR=/var/lib/wiremill/numba \
    USER=wiremill
USER 1000:0
WORKDIR /var/lib/wiremill
CMD ["wiremill", "--help"]
