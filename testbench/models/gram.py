"""The Gram matrix of a memory polynomial's terms, from few of its entries.

Most terms are the one before them, a sample later. For two such terms, the sum over a run of rows
differs from that of the two before them only at the run's ends:

    G[i, j] = G[i - 1, j - 1] + conj(A[first, i]) A[first, j] - conj(A[last, i - 1]) A[last, j - 1]
"""

from collections.abc import Sequence

import numpy as np

from instruments.waveform import Array
from testbench.models.polynomial import branch_inputs

HISTORY = 40
"""Samples before an output that any term on offer needs."""
FUTURE = 24

Term = tuple[int, int, int]  # order, envelope lag, delay
_CHUNK = 2048


def gram_matrix(
    terms: Sequence[Term], sent: Array, received: Array, usable: Array, rows: range
) -> Array:
    """AᴴA over the usable `rows`. A has a column for each sorted term, and last the output."""
    follows = np.r_[False, (np.diff(terms, axis=0) == (0, 0, 1)).all(axis=1), False]
    heads, later = np.flatnonzero(~follows), np.flatnonzero(follows)
    shapes = list(dict.fromkeys(term[:2] for term in terms))
    edges = np.diff(np.pad(usable[rows.start : rows.stop], 1).astype(np.int8))
    gram = np.zeros((follows.size,) * 2, complex)
    steps = np.zeros((later.size,) * 2, complex)
    for start in range(rows.start, rows.stop, _CHUNK):
        part = slice(start, min(start + _CHUNK, rows.stop))
        around, size = sent[start - HISTORY : part.stop + FUTURE], part.stop - start
        signals = dict(zip(shapes, branch_inputs(around, shapes), strict=True))
        delayed = [signals[order, lag][HISTORY - delay :][:size] for order, lag, delay in terms]
        columns = np.array([*delayed, received[part]])
        gram[heads] += (columns[heads].conj() * usable[part]) @ columns.T
        here = edges[start - rows.start :][: size + 1]
        first, last = columns[:, here[:-1] > 0][later], columns[:, here[1:] < 0][later - 1]
        if first.size or last.size:
            steps += np.c_[first, -last].conj() @ np.c_[first, last].T
    gram[:, heads] = gram[heads].conj().T
    for row, step in zip(later, steps, strict=True):
        gram[row, later] = gram[row - 1, later - 1] + step
    return gram
