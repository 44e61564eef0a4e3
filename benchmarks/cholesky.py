"""Sparse Cholesky against CHOLMOD

The matrix is the precision of two consecutive time slices of a diffusing field on a triangulated
square. Ours factorises it and computes the selected inverse; CHOLMOD only factorises. Both reuse
their analysis. CHOLMOD is supernodal, ordered by METIS, and timed with one BLAS thread and with
all, of which the faster counts. It is made to call the same OpenBLAS as ours, SciPy's, since a
system's default BLAS can be many times slower.
"""

import ctypes
import functools
import os
import subprocess
import tempfile

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.harness import Figure, Unavailable, best_time
from epgraph.linalg.cholesky import analyse


def two_slice_precision(side):
    step = sparse.eye_array(side, k=1)
    links = sparse.kronsum(step, step) + sparse.kron(step, step)
    identity = sparse.eye_array(side**2)
    dynamics = 0.4 * identity + 0.1 * (links + links.T)
    residual = sparse.hstack([-dynamics, identity])
    return sparse.csr_array(
        5 * residual.T @ residual + sparse.eye_array(2 * side**2)
    ).sorted_indices()


@functools.cache
def lend_scipys_blas():
    """Define the routines that CHOLMOD calls, before it loads. Returns the count of its calls."""
    routines = {
        "dgemm": ("blas", 13),
        "dsyrk": ("blas", 10),
        "dtrsm": ("blas", 11),
        "dpotrf": ("lapack", 5),
    }
    source = ["long calls;"]
    for name, (library, count) in routines.items():
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
        declared = ", ".join(f"void *a{i}" for i in range(count))
        call = f"((void (*)({declared})) {address}UL)({declared.replace('void *', '')})"
        source.append(f"void {name}_({declared}) {{ calls++; {call}; }}")
    # CHOLMOD's own OpenMP loops ask for four threads whatever the machine, which only slows it.
    os.environ["OMP_THREAD_LIMIT"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", f"{folder}/blas.so"]
        try:
            subprocess.run(command, input="\n".join(source), text=True, check=True)
        except FileNotFoundError:
            raise Unavailable("there is no C compiler") from None
        return ctypes.c_long.in_dll(ctypes.CDLL(command[-1], ctypes.RTLD_GLOBAL), "calls")


def cholmod_factorisation(matrix):
    """A function that factorises `matrix` again, and one that gives its log-determinant."""
    lend_scipys_blas()
    try:
        from sksparse import cholmod
    except ImportError:
        raise Unavailable("scikit-sparse is not installed") from None
    matrix = sparse.csc_matrix(matrix)
    if hasattr(cholmod, "CholeskyFactor"):
        factor = cholmod.CholeskyFactor(matrix, order="metis", supernodal_mode="supernodal")
        return lambda: factor.factorize(matrix), factor.logdet
    factor = cholmod.analyze(matrix, mode="supernodal", ordering_method="metis")
    return lambda: factor.cholesky_inplace(matrix), factor.logdet


def compare(side, target, repeats):
    matrix = two_slice_precision(side)
    analysis, size = analyse(matrix), f"{matrix.shape[0]:,} unknowns"
    factorise, logdet = cholmod_factorisation(matrix)
    alone = best_time(lambda: analysis.factor(matrix.data), repeats)
    ours = best_time(lambda: analysis.factor(matrix.data).selected_inverse(), repeats)
    with threadpool_limits(1):
        theirs = best_time(factorise, repeats)
    theirs = min(theirs, best_time(factorise, repeats))
    if not lend_scipys_blas().value:
        raise Unavailable("this build of CHOLMOD cannot be pointed at SciPy's BLAS")
    np.testing.assert_allclose(analysis.factor(matrix.data).logdet, logdet(), rtol=1e-10)
    yield Figure(f"{size}: CHOLMOD's factor", 1e3 * theirs, "ms")
    yield Figure(f"{size}: our factor", 1e3 * alone, "ms")
    yield Figure(f"{size}: our factor and selected inverse", 1e3 * ours, "ms")
    yield Figure(f"{size}: those two, over CHOLMOD's factor", ours / theirs, "×", at_most=target)


def run():
    yield from compare(side=71, target=1.5, repeats=15)
    yield from compare(side=224, target=2.0, repeats=3)
