"""Run the benchmarks, with one BLAS thread: python tests/benchmarks [GROUP ...]."""

import argparse
import importlib
import os
from pathlib import Path

GROUPS = ["design", "loop", "run", "filter", "nonlinear", "horizon", "fit", "firmware"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--published", type=Path, help="instead, score the plants in this folder")
    arguments = parser.parse_args()
    # BLAS reads these when NumPy is first imported.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    if arguments.published:
        importlib.import_module("published").main(arguments.published)
    else:
        for group in arguments.groups or GROUPS:
            importlib.import_module(f"{group}_speed").main()
