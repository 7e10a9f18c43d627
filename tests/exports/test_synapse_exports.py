import csv
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg2
import pytest
from scipy import sparse

from tests.helpers import contents, free_port, invoke, postgres_tools, rows, wait_for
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
    with pytest.raises(WiremillError, match=r"synapses.parquet/0.parquet is in the way"):
        invoke("export", output, "--format=cave", "--to", output)


@pytest.mark.parametrize("form", ["csv", "cave", "matrix"])
def test_an_export_without_a_record_is_repeated_and_a_changed_one_is_kept(output, form):
    invoke("export", output, "--format", form)
    folder = output / "exports" / form
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    (folder / f".wiremill-{form}.json").unlink()
    invoke("export", output, "--format", form)
    assert contents(folder) == before
    changed = folder / min(before.keys() - {"notes.txt"})
    changed.write_text("corrected")
    with pytest.raises(WiremillError, match=f"{changed.name} has changed"):
        invoke("export", output, "--format", form)
    assert changed.read_text() == "corrected"


def test_no_part_of_a_larger_export_stays_in_a_smaller_one(output, tmp_path, monkeypatch):
    monkeypatch.setattr(connectome_stage, "PER_BUCKET", 10**9)
    small, dest = consolidate(tmp_path / "small", assignments(1, 20)), tmp_path / "cave"
    invoke("export", output, "--format=cave", "--to", dest)
    assert len(list(dest.glob("synapses.parquet/*"))) > 1
    invoke("export", small, "--format=cave", "--to", dest)
    assert rows(dest / "synapses.parquet", "id") == rows(small / "synapses.parquet", "id")
    shutil.copy(output / "synapses.parquet/1.parquet", dest / "synapses.parquet")
    with pytest.raises(WiremillError, match=r"1.parquet is in the way"):
        invoke("export", small, "--format=cave", "--to", dest)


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


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE t SET post_id = post_id + 1 WHERE id = (SELECT min(id) FROM t)",
        "DELETE FROM t WHERE id = (SELECT min(id) FROM t)",
        "UPDATE t SET verdict = 'false' WHERE id = (SELECT min(id) FROM t)",
    ],
)
def test_postgres_keeps_rows_that_a_person_changed(output, database, change, tmp_path):
    def table():
        database.execute("SELECT * FROM t ORDER BY id")
        return database.fetchall()

    run, other = (
        Store(to_url(o)) for o in (output, consolidate(tmp_path / "b", assignments(1, 20)))
    )
    postgres.load(other, "t")
    database.execute("ALTER TABLE t ADD verdict text")
    count = postgres.load(run, "t")
    database.execute("COMMENT ON TABLE t IS 'wiremill synapses, format version 1'")  # no digest
    with pytest.raises(WiremillError, match="may be your changes"):
        postgres.load(other, "t")
    postgres.load(run, "t")
    loaded = table()
    database.execute(change)
    changed = table()
    with pytest.raises(WiremillError, match="may be your changes"):
        postgres.load(run, "t")
    assert table() == changed != loaded
    database.execute("TRUNCATE t")
    assert postgres.load(run, "t") == count and table() == loaded


def test_a_table_of_an_earlier_run_gains_the_columns_of_a_later_one(database, tmp_path):
    plain = assignments(0, 20)
    rated = plain | {"confidence": np.full(20, 0.25, "f4"), "site": plain["id"]}
    for name, table in (("plain", plain), ("rated", rated)):
        count = postgres.load(Store(to_url(consolidate(tmp_path / name, table))), "later")
    database.execute("SELECT count(*) FROM later WHERE confidence = 0.25 AND site = id")
    assert database.fetchone()[0] == count > 0
