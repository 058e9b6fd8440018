"""Array types and the few matrix operations that the estimators share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Array = NDArray[Any]

_DENSE_ROWS = 100  # above this, products with a sparse matrix are quicker


def symmetric(matrix: Array) -> Array:
    """Remove the asymmetry that rounding leaves in a covariance."""
    return (matrix + matrix.swapaxes(-1, -2)) * 0.5


def cholesky(matrix: Array) -> Array:
    """The lower factor L of a positive definite matrix, L L' = matrix."""
    # LAPACK is called directly: on small matrices SciPy's checks cost ten times the work.
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return factor


def whiten(factor: Array, columns: Array) -> Array:
    """L⁻¹ columns, for a lower factor L."""
    return lapack.dtrtrs(factor, columns, lower=True)[0]


def whitener(covariance: Array) -> Array:
    """L⁻¹ for the lower factor L. On small matrices, this and a product beat a solve."""
    return lapack.dtrtri(cholesky(covariance), lower=True)[0]


def block_rows(blocks: Array, size: int) -> Array:
    """The row numbers of the given blocks, in a matrix made of blocks of `size` rows."""
    return (blocks[..., None] * size + np.arange(size)).reshape(*blocks.shape[:-1], -1)


def diagonals(rows: Array) -> Array:
    """A diagonal matrix for each row."""
    return rows[:, :, None] * np.eye(rows.shape[1])


def block_matrix(blocks: Array) -> Array:
    """The block diagonal matrix of a stack of square blocks."""
    count, size, _ = blocks.shape
    matrix, each = np.zeros((count, size, count, size)), np.arange(count)
    matrix[each, :, each] = blocks
    return matrix.reshape(count * size, count * size)


def sparse_blocks(blocks: Array) -> Any:
    """`block_matrix`, as a sparse one."""
    return sparse.bsr_matrix((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))


def quickest(matrix: Any) -> Any:
    """A sparse matrix, or its dense form if products with that are quicker."""
    return matrix.toarray() if matrix.shape[0] <= _DENSE_ROWS else matrix


def transform_blocks(blocks: Array, matrices: Array) -> Array:
    """D M D' for each matrix M on the last two axes; D is block diagonal with square `blocks`."""
    shape = matrices.shape
    split = (*shape[:-2], *blocks.shape[:2], shape[-1])
    for _ in range(2):
        matrices = (blocks @ matrices.reshape(split)).reshape(shape).swapaxes(-1, -2)
    return matrices


def normalised(log_weights: Array) -> Array:
    """Probabilities from their unnormalised logarithms."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def square_root(covariance: Array) -> Array:
    """The symmetric root of a covariance, which may be singular. It is unique, as seeds need."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
