"""The kernels' disk cache, in fresh processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import rvsim.numerics

INNER = """
from rvsim.numerics.compiled import subroutine

@subroutine
def factor():
    return {}
"""
OUTER = """
from rvsim.numerics.compiled import kernel
from rvsim.numerics.inner import factor

@kernel
def scaled(x):
    return factor() * x
"""
PROGRAM = """
import sys
from rvsim.numerics.outer import scaled
assert "numba" not in sys.modules
if sys.argv[1:]:  # an upgrade, between the import and the first call
    with open("rvsim/numerics/inner.py", "w") as file:
        file.write(sys.argv[1])
print(scaled(7))
"""


def test_a_kernel_is_compiled_once_and_again_when_its_subroutine_changes(tmp_path):
    package, home = tmp_path / "rvsim" / "numerics", tmp_path / "home"
    source = Path(rvsim.numerics.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package.parent / "__init__.py").touch()
    (package / "__pycache__").touch()  # nothing can be written under it, as in a read-only install
    (package / "outer.py").write_text(OUTER)
    environment = {k: v for k, v in os.environ.items() if k != "RVSIM_CACHE_DIR"}

    def run(*upgrade):
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM, *upgrade],
            cwd=tmp_path,
            env=environment | {"XDG_CACHE_HOME": str(home)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return int(done.stdout), done.stderr.count("compiling")

    (package / "inner.py").write_text(INNER.format(2))
    assert [run(), run()] == [(14, 1), (14, 0)]
    (stored,) = (home / "rvsim").iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:100])
    assert run(INNER.format(3))[0] == 14 and stored.stat().st_size > 100
    assert run() == (21, 1)
