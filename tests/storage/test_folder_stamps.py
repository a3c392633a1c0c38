"""A database notices a change of its files' names, though it does not stat them at each commit."""

import os
import shutil
import time

import pytest

from tests.storage.folders import HEAVY, opened
from walkinghead import StorageError
from walkinghead._core.records import Put
from walkinghead._runtime.storage import files


def with_old_stamps(monkeypatch):
    real_time = time.time_ns
    monkeypatch.setattr(files.time, "time_ns", lambda: real_time() + 10**10)


@pytest.mark.parametrize("change", ["replace", "delete", "move the folder"])
def test_a_change_of_names_is_found_though_the_files_are_not_looked_at_each_time(
    tmp_path, monkeypatch, change
):
    with opened(folder := tmp_path / "data") as database:
        os.utime(folder, (1, 1))  # On a coarse clock the change below might not move its time.
        with_old_stamps(monkeypatch)
        database.write([Put(HEAVY, 1, b"x")])
        assert not database._stamps.have_changed()
        if change == "replace":
            os.replace(shutil.copy(folder / "file-wal", tmp_path), folder / "file-wal")
        elif change == "delete":
            (folder / "file").unlink()
        else:
            folder.rename(tmp_path / "moved")
        for _ in range(2):
            with pytest.raises(StorageError, match="changed under the running server"):
                database.write([Put(HEAVY, 2, b"x")])


def test_a_folder_that_has_just_changed_is_not_trusted(tmp_path, monkeypatch):
    stamps = files.FolderStamps([tmp_path])
    monkeypatch.setattr(files.time, "time_ns", lambda: tmp_path.stat().st_ctime_ns)
    assert stamps.have_changed()
    assert stamps.have_changed()


def test_a_link_that_comes_to_lead_elsewhere_through_another_folder_is_found(tmp_path, monkeypatch):
    with opened(tmp_path / "volumes" / "old"):
        pass
    shutil.copytree(tmp_path / "volumes" / "old", tmp_path / "volumes" / "new")
    (current := tmp_path / "volumes" / "current").symlink_to("old")
    (folder := tmp_path / "data").mkdir()
    (folder / "file").symlink_to(current / "file")
    with opened(folder) as database:
        with_old_stamps(monkeypatch)
        database.write([Put(HEAVY, 1, b"x")])
        current.unlink()
        current.symlink_to("new")
        with pytest.raises(StorageError, match="file was replaced"):
            database.write([Put(HEAVY, 2, b"x")])
