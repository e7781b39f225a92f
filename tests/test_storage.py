import errno
import os
import stat
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from nestqmc.storage import check_writable, write_atomically

posix = pytest.mark.skipif(os.name == "nt", reason="needs modes, owners and symbolic links")


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "run.json"
    path.write_text("old")
    return path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def refuse(monkeypatch, name, times):
    """Make a method of Path fail at first, as it does while a scanner holds the file."""
    method, refusals = getattr(Path, name), iter(range(times))

    def held(*paths):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        return method(*paths)

    monkeypatch.setattr(Path, name, held)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)


def test_two_threads_save_at_once(file, monkeypatch):
    together = threading.Barrier(2, timeout=60)
    monkeypatch.setattr(os, "fsync", lambda descriptor: together.wait())
    texts = ["a" * 1000, "b"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write_atomically, [file, file], texts))
    assert contents(file.parent) in [{file.name: text} for text in texts]


@posix
@pytest.mark.parametrize("dangling", [False, True])
def test_writes_through_a_link(file, dangling):
    if dangling:
        file.unlink()
    link = file.parent / "links" / "latest.json"
    link.parent.mkdir()
    link.symlink_to(Path("..", file.name))
    write_atomically(link, "new")
    assert link.is_symlink()
    assert file.read_text() == "new"


@posix
def test_a_loop_of_links_is_refused(tmp_path):
    link = tmp_path / "loop"
    link.symlink_to(link)
    with pytest.raises(OSError, match="loop"):
        write_atomically(link, "new")
    assert link.is_symlink()


@posix
def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_atomically(pipe, "new")
        assert reader.read() == "new"


@posix
@pytest.mark.parametrize("mode", [0o600, 0o666, 0o444])
def test_keeps_the_mode(file, mode):
    file.chmod(mode)
    write_atomically(file, "new")
    assert (file.read_text(), stat.S_IMODE(file.stat().st_mode)) == ("new", mode)


@posix
def test_a_new_file_follows_the_umask(tmp_path):
    previous = os.umask(0o027)
    try:
        write_atomically(tmp_path / "new", "")
    finally:
        os.umask(previous)
    assert stat.S_IMODE((tmp_path / "new").stat().st_mode) == 0o640


@pytest.mark.skipif(os.name == "nt" or os.geteuid() != 0, reason="only root gives files away")
@pytest.mark.parametrize("may_give_away", [True, False])
def test_keeps_the_owner_and_group_where_allowed(file, monkeypatch, may_give_away):
    os.chown(file, 1234, 5678)
    fchown = os.fchown

    def restricted(descriptor, owner, group):
        if owner != -1 and not may_give_away:
            raise PermissionError(errno.EPERM, "Operation not permitted")
        fchown(descriptor, owner, group)

    monkeypatch.setattr(os, "fchown", restricted)
    write_atomically(file, "new")
    assert (file.stat().st_uid, file.stat().st_gid) == (1234 if may_give_away else 0, 5678)


def test_waits_for_a_scanner(file, monkeypatch):
    refuse(monkeypatch, "replace", 3)
    write_atomically(file, "new")
    assert contents(file.parent) == {file.name: "new"}


def test_gives_up_on_a_file_that_stays_held(file, monkeypatch):
    refuse(monkeypatch, "replace", 1000)
    refuse(monkeypatch, "unlink", 2)
    with pytest.raises(PermissionError, match=file.name):
        write_atomically(file, "new")
    assert contents(file.parent) == {file.name: "old"}


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_only_the_old_file(file, monkeypatch, error):
    def fail(descriptor):
        raise error

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        write_atomically(file, "new")
    assert contents(file.parent) == {file.name: "old"}


@posix
def test_the_longest_name(tmp_path):
    name = "x" * os.pathconf(tmp_path, "PC_NAME_MAX")
    write_atomically(tmp_path / name, "new")
    assert contents(tmp_path) == {name: "new"}


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    tried = []

    def denied(path, *arguments, **options):
        tried.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr("os.open", denied)
    with pytest.raises(ValueError, match="Access is denied"):
        check_writable(tmp_path / "run.json", "checkpoint")
    # `tempfile` also tries the folder itself, and on Windows goes on for 2³¹ names.
    assert len(tried) == 1
