import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import solver
from solver.jit import source_digest


def test_the_package_works_where_no_cache_folder_can_be_made(tmp_path):
    (blocked := tmp_path / "a file").touch()
    script = """
import solver
from solver import coverage
print(len(solver.Network.from_matrix([[90.0]]).link_cell), coverage._strongest.stats.cache_path)
"""
    variables = {"HOME": str(blocked), "NUMBA_CACHE_DIR": str(blocked / "numba")}
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.stdout.strip() == "1 None", done.stderr


@pytest.mark.parametrize(
    ("name", "recompiles"),
    [
        ("tuning.py", True),
        ("assignment/records.py", True),
        ("assignment/costs.py", True),
        ("presets.py", False),
    ],
)
def test_kernels_are_compiled_anew_when_what_they_use_changes(tmp_path, name, recompiles):
    package = shutil.copytree(Path(solver.__file__).parent, tmp_path / "solver")
    before = source_digest(package)
    with (package / name).open("a") as file:
        file.write("EDITED = 1\n")
    assert (source_digest(package) != before) == recompiles
