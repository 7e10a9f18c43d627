import csv
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg2
import pytest
from scipy import sparse

from tests.helpers import free_port, invoke, postgres_tools, rows, wait_for
from tests.synapses.made_up import assignments, consolidate
from wiremill.errors import WiremillError
from wiremill.exports import postgres
from wiremill.synapses import connectome_stage
from wiremill.volumes.store import Store, to_url

IDS = ("id", "pre_id", "post_id", "pre_supervoxel_id")


@pytest.fixture
def output(tmp_path, monkeypatch):
    monkeypatch.setattr(connectome_stage, "PER_BUCKET", 60)
    table = assignments(0)
    table["inhibitory"][:] = np.nan
    return consolidate(tmp_path, table)


def test_large_ids_survive_every_file(output):
    for form in ("csv", "cave", "matrix", "cave"):
        invoke("export", output, "--format", form)
    expected, exports = rows(output / "synapses.parquet", *IDS), output / "exports"
    lines = csv.DictReader((exports / "csv/synapses.csv").read_text().splitlines())
    assert sorted(tuple(int(line[key]) for key in IDS) for line in lines) == expected

    cave = exports / "cave/synapses.parquet"
    assert rows(cave, "id", "pre_pt_root_id", "post_pt_root_id", "pre_pt_supervoxel_id") == expected
    places = [(n, [x, y, z]) for n, x, y, z in rows(output / "synapses.parquet", "id", *"xyz")]
    assert rows(cave, "id", "ctr_pt_position") == rows(cave, "id", "post_pt_position") == places

    matrix = sparse.load_npz(exports / "matrix/connectome.npz").tocoo()
    ids = np.load(exports / "matrix/connectome.npz")["ids"].tolist()
    found = [(ids[a], ids[b], n) for a, b, n in zip(*matrix.coords, matrix.data, strict=True)]
    assert found == rows(output / "connections.parquet", "pre_id", "post_id", "weight")
    with pytest.raises(WiremillError, match="is not empty"):
        invoke("export", output, "--format=csv", "--to", output)


@pytest.fixture
def database(monkeypatch):
    folder, port = tempfile.mkdtemp(), str(free_port())
    tools, user = postgres_tools(folder)
    start = [tools / "initdb", "-D", folder, "-U", "lab", "--auth=trust", "--no-sync"]
    subprocess.run(start, check=True, capture_output=True, cwd="/", **user)
    command = [tools / "postgres", "-D", folder, "-F", "-h", "127.0.0.1", "-p", port, "-k", ""]
    with subprocess.Popen(command, cwd="/", **user) as server:
        ready = [tools / "pg_isready", "-q", "-h", "127.0.0.1", "-p", port]
        wait_for(lambda: subprocess.run(ready).returncode == 0, "PostgreSQL")
        monkeypatch.setenv(postgres.DSN, dsn := f"postgresql://lab@127.0.0.1:{port}/postgres")
        connection = psycopg2.connect(dsn)
        connection.autocommit = True
        yield connection.cursor()
        connection.close()
        server.terminate()
    shutil.rmtree(folder)


def test_postgres_loads_whole_or_not_at_all_and_again(output, database, monkeypatch):
    name, quoted = 'My "run"; drop 100%s', '"My ""run""; drop 100%s"'

    def loaded():
        database.execute(
            f"SELECT {', '.join(IDS)} FROM {quoted} WHERE inhibitory IS NULL ORDER BY 1"
        )
        return [tuple(map(int, row)) for row in database.fetchall()]

    with ThreadPoolExecutor() as pool:
        list(pool.map(postgres.load, [Store(to_url(output))] * 2, [name] * 2))
    expected = rows(output / "synapses.parquet", *IDS)
    assert f"Loaded {len(expected)} " in invoke(
        "export", output, "--format=postgres", "--table", name
    )
    assert loaded() == expected

    (output / "synapses.parquet/1.parquet").write_bytes(b"cut")
    with pytest.raises(WiremillError, match="is damaged"):
        invoke("export", output, "--format=postgres", "--table", name)
    assert loaded() == expected

    database.execute("CREATE TABLE synapses (mine text)")
    with pytest.raises(WiremillError, match="not this wiremill's"):
        invoke("export", output, "--format=postgres")
    monkeypatch.setenv(postgres.DSN, "postgres//lab:hush-hush@127.0.0.1")
    with pytest.raises(WiremillError, match="not a PostgreSQL connection string") as refusal:
        invoke("export", output, "--format=postgres")
    assert "hush" not in str(refusal.value)


def test_a_table_of_an_earlier_run_gains_the_columns_of_a_later_one(database, tmp_path):
    plain = assignments(0, 20)
    rated = plain | {"confidence": np.full(20, 0.25, "f4"), "site": plain["id"]}
    for name, table in (("plain", plain), ("rated", rated)):
        count = postgres.load(Store(to_url(consolidate(tmp_path / name, table))), "later")
    database.execute("SELECT count(*) FROM later WHERE confidence = 0.25 AND site = id")
    assert database.fetchone()[0] == count > 0
