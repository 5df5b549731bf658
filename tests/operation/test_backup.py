"""`tallygate backup` copies the live SQLite file consistently, and the copy restores."""

import shutil
import stat

import pytest

from tests.faults.load import Load, assert_stored_once, stored_ids
from tests.harness import bodies, databases
from tests.harness.processes import tallygate


def test_a_backup_under_load_holds_all_that_was_acknowledged_before_it(start_gateway, tmp_path):
    gateway, copy = start_gateway(), tmp_path / "backups" / "monday's 100%.db"
    copy.parent.mkdir()
    with Load(gateway.url) as load:
        load.wait_for_more(300)
        before = list(load.acknowledged)
        gateway.cli("backup", copy)
        load.wait_for_more()
    assert load.failures == []
    assert list(copy.parent.iterdir()) == [copy]
    assert stat.S_IMODE(copy.stat().st_mode) == 0o600

    # The steps of docs/operating.md.
    gateway.stop()
    for file in gateway.data_dir.glob("tallygate.db*"):
        file.unlink()
    shutil.copy(copy, gateway.data_dir / "tallygate.db")
    gateway.start()

    assert databases.run_sql(databases.url_of(gateway), "PRAGMA integrity_check") == [("ok",)]
    assert_stored_once(gateway, before)
    assert set(stored_ids(gateway)) < set(load.acknowledged)
    assert gateway.post("/v1/ping", bodies.ping()).status == 200


def test_a_backup_holds_nothing_of_deleted_rows(module_gateway, tmp_path):
    kept, deleted = bodies.ping(), bodies.ping()
    for ping in (kept, deleted):
        module_gateway.post("/v1/ping", ping)
    with databases.connect(databases.url_of(module_gateway)) as connection:
        connection.exec_driver_sql("PRAGMA secure_delete = OFF")
        connection.exec_driver_sql(
            "DELETE FROM pings WHERE instance_id = ?", (deleted["instance_id"],)
        )

    module_gateway.cli("backup", copy := tmp_path / "copy.db")

    assert kept["instance_id"].encode() in copy.read_bytes()
    assert deleted["instance_id"].encode() not in copy.read_bytes()


def test_a_backup_restores_on_a_new_machine_with_its_tokens(start_gateway, tmp_path):
    old, ping = start_gateway(), bodies.ping()
    old.post("/v1/ping", ping)
    reader = old.create_token("read").secret
    old.stop()
    (folder := tmp_path / "new").mkdir()
    old.cli("backup", folder / "tallygate.db")

    new = start_gateway(data_dir=folder)

    assert ping["instance_id"] in new.cli("export", "pings", "--token", reader).stdout
    assert len(new.export("pings")) == 1


@pytest.mark.parametrize(
    ("destination", "settings", "cause"),
    [
        ("precious", {}, "exists already"),
        ("missing/copy.db", {}, "No such file or directory"),
        ("copy.db", {"data_dir": "/nonexistent"}, "there is no database at /nonexistent"),
        ("copy.db", {"database_url": "postgresql://ada:hunter2@127.0.0.1/x"}, "use pg_dump"),
    ],
)
def test_a_backup_that_cannot_be_made_says_why_and_touches_nothing(
    module_gateway, tmp_path, destination, settings, cause
):
    (precious := tmp_path / "precious").write_text("last week's")
    settings = {"data_dir": module_gateway.data_dir} | settings

    done = tallygate("backup", tmp_path / destination, check=False, **settings)

    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert cause in line
    assert list(tmp_path.iterdir()) == [precious]
    assert precious.read_text() == "last week's"
