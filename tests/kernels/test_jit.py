import errno
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from numba.core.compiler import CompileResult
from support import ROOT, python

from nestqmc.kernels import cache
from nestqmc.kernels.jit import kernel

DRAW = "import nestqmc as nq; print(nq.samplers.IID().normal(1, 1, 1, seed=0).item())"


def triple(x):
    return 3 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)
    return tmp_path


def compiles():
    """Check a new kernel on two signatures, as a new process would, and count its compiles."""
    fresh = kernel(triple)
    assert repr((fresh(2), fresh(0.5))) == "(6, 1.5)"
    return fresh.stats.cache_misses.total()


def flip_a_bit(content):
    # The machine code comes first, and would still unpickle.
    at = 300
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[::-1], flip_a_bit],
    ids=["empty", "truncated", "garbage", "one bit"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    assert compiles() == 2
    for file in folder.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [2, 0]


@pytest.mark.skipif(os.name == "nt", reason="needs symbolic links")
def test_an_unreadable_file_is_replaced(folder):
    compiles()
    for file in list(folder.iterdir()):
        # Unlike a mode, a loop stops root too.
        file.unlink()
        file.symlink_to(file)
    assert [compiles(), compiles()] == [2, 0]


def test_another_signatures_code_is_not_loaded(folder):
    compiles()
    first, second = folder.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    assert [compiles(), compiles()] == [2, 0]


def test_racing_saves_keep_both_signatures(folder, monkeypatch):
    compiled = numba.njit(triple)
    compiled(2), compiled(0.5)
    together, replace = threading.Barrier(2, timeout=60), Path.replace

    def replace_together(*paths):
        together.wait()
        return replace(*paths)

    # Numba compiles under a lock, so threads can stand in for processes only in the save itself.
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(Path, "replace", replace_together)
        for signature, code in compiled.overloads.items():
            pool.submit(kernel(triple)._cache.save_overload, signature, code)
    assert compiles() == 0


def test_a_full_disk_costs_only_the_compile(folder, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert compiles() == 2
    assert not list(folder.iterdir())


@pytest.mark.parametrize("internal", ["_reduce", "_rebuild"])
def test_runs_uncached_if_numba_changes(folder, monkeypatch, internal):
    monkeypatch.delattr(CompileResult, internal)
    assert [compiles(), compiles()] == [2, 2]


def test_another_numba_does_not_load_this_ones_code(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(numba, "__version__", "0.0")
    assert compiles() == 2


def test_closures_do_not_share_code(folder):
    def times(factor):
        return kernel(lambda x: factor * x)

    assert [times(2)(1), times(3)(1)] == [2, 3]


def test_runs_with_no_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    done = python("-c", DRAW, env={"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")})
    assert done.returncode == 0, done.stderr


def test_editing_an_inlined_helper_refreshes_the_cache(tmp_path):
    shutil.copytree(ROOT / "src" / "nestqmc", tmp_path / "nestqmc")
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    before = float(python("-c", DRAW, env=env).stdout)
    assert list((tmp_path / "cache").rglob("*.nbc"))
    helper = tmp_path / "nestqmc" / "kernels" / "elementary.py"
    source = helper.read_text("utf-8")
    helper.write_text(source.replace("choose(size, -size)", "choose(-size, size)"), "utf-8")
    assert float(python("-c", DRAW, env=env).stdout) == -before


def test_the_kernels_are_right_without_vector_extensions():
    tests = ["kernels/test_elementary.py", "samplers/test_sobol.py", "models/test_paper.py"]
    command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *(f"tests/{name}" for name in tests)]
    done = python(*command, env={"NUMBA_CPU_NAME": "generic"}, cwd=ROOT)
    assert done.returncode == 0, done.stdout


def test_kept_data_is_made_once_and_again_after_damage(folder):
    made = iter([b"first", b"second"])
    assert [cache.kept("table", made.__next__) for _ in range(2)] == [b"first"] * 2
    (folder / "table").write_bytes((folder / "table").read_bytes()[:-1])
    assert cache.kept("table", made.__next__) == b"second"
