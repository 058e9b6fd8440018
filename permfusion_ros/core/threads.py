"""BLAS's threads. This imports no NumPy, as the setting counts only before that loads."""

import os


def hold_blas_to_one_thread() -> None:
    """On small matrices more threads only cost time. A user's own setting stays."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
