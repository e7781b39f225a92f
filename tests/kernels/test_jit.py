import shutil

from support import ROOT, python

DRAW = "import nestqmc as nq; print(nq.samplers.IID().normal(1, 1, 1, seed=0).item())"


def test_runs_with_no_writable_cache(tmp_path):
    (tmp_path / "file").touch()
    done = python("-c", DRAW, env={"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")})
    assert done.returncode == 0, done.stderr


def test_editing_an_inlined_helper_refreshes_the_cache(tmp_path):
    shutil.copytree(ROOT / "src" / "nestqmc", tmp_path / "nestqmc")
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    before = float(python("-c", DRAW, env=env).stdout)
    assert list((tmp_path / "cache").rglob("*.nbi"))
    helper = tmp_path / "nestqmc" / "kernels" / "elementary.py"
    source = helper.read_text("utf-8")
    helper.write_text(
        source.replace("size if upper else -size", "-size if upper else size"), "utf-8"
    )
    assert float(python("-c", DRAW, env=env).stdout) == -before


def test_the_kernels_are_right_without_vector_extensions():
    tests = ["kernels/test_elementary.py", "samplers/test_sobol.py", "models/test_paper.py"]
    command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", *(f"tests/{name}" for name in tests)]
    done = python(*command, env={"NUMBA_CPU_NAME": "generic"}, cwd=ROOT)
    assert done.returncode == 0, done.stdout
