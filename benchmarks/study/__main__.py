import os
import sys

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # before NumPy loads its BLAS

from benchmarks.study.command import main
from lisco_core.errors import LiscoError

try:
    main()
except LiscoError as error:
    sys.exit(f"Error: {error.message}")
