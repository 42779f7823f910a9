import os
import subprocess
import sys
from pathlib import Path

import pytest

import cmeframework as cme

SCRIPT = """
import sys
from cmeframework.tt.compiled import kernel

@kernel
def scaled(x):
    return {factor} * x

if len(sys.argv) > 1:
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
print(scaled(7))
"""


@pytest.fixture
def run(tmp_path):
    def run(*arguments):
        paths = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(Path(cme.__file__).parents[1])}
        command = [sys.executable, "-B", tmp_path / "script.py", *arguments]
        return int(subprocess.run(command, env=os.environ | paths, stdout=subprocess.PIPE, check=True).stdout)

    (tmp_path / "script.py").write_text(SCRIPT.format(factor=2))
    assert run() == 14
    return run


@pytest.mark.skipif(sys.platform == "win32", reason="has no limit on the size of a file")
def test_a_full_disk_neither_stops_a_kernel_nor_revives_its_old_code(run, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT.format(factor=30))
    (index,) = tmp_path.rglob("*.nbi")
    assert run(str(index.stat().st_size + 100)) == 210  # room for the index, and none for the code
    assert run() == 210


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(run, tmp_path, suffix):
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:50])
    assert run() == 14
    assert file.stat().st_size > 50
