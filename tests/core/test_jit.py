"""Compiled code where no cache can be written, as in a read-only install with no home."""

import os
import subprocess
import sys

SCRIPT = """
import pandas as pd
from fmflcm import impute
from fmflcm import descent
print(descent.scad(0.5, 1.0, 3.7))
print(impute(pd.DataFrame({"a": [1, 2, 9], "b": [None, 5, 7]}), k=1).loc[0, "b"])
"""


def test_the_solver_and_the_imputer_need_no_cache():
    # This locator serves only notebooks, so Numba finds no place for the package's cache.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)
    assert printed.split() == [b"0.5", b"5.0"]


def test_a_new_process_takes_a_kernel_from_the_cache(tmp_path):
    script = (
        "from fmflcm.descent import scad;print(scad(0.5, 1.0, 3.7), len(scad.stats.cache_hits))"
    )
    command, environment = (
        [sys.executable, "-c", script],
        os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
    )
    printed = [subprocess.check_output(command, env=environment).split() for _ in range(2)]
    assert printed == [[b"0.5", b"0"], [b"0.5", b"1"]]
