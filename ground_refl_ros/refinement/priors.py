"""How far the given poses are trusted.

Nobody says how good they are, so that is learnt: each kind of correction is expected to be about as large, and as
quick, as it has turned out so far. Exact poses thus end up held firmly, which is what lets the mounts and the clock
be told from errors in the poses. Corrections far above the usual are held loosely, so a local fault can be mended.
"""

import numpy as np
from scipy import sparse

from ground_refl_ros.kernels import Array
from ground_refl_ros.refinement.survey import KNOT, Solution

# The least that is expected of an offset, of its change from knot to knot, and of the change in that.
_FLOORS = np.outer([1.0, 0.15, 0.1], [0.012, 0.012, 0.012, 1e-3, 1e-3, 2.5e-3])
_PERSISTENCE = np.array([4.0, 1.0, 0.4]) / KNOT  # knots over which each of these is one and the same error
_OUTLIER = 3.0
_TILT_SECONDS, _TILT_HOLD = 3.0, 3e-4  # over which tilts are averaged; radians, far firmer than the ground pulls
_UNTILTED = 0.006  # radians RMS: poses that need more than this do not know their tilt
ALIKE = ([0, 1], [2], [3, 4], [5])  # parts of an offset that share their statistics


def pose_prior(estimate: Solution, looseness: float) -> tuple[sparse.spmatrix, Array]:
    """Information and pull on the corrections, in their flat order. `looseness` multiplies the floors."""
    errors = estimate.corrections.copy()
    information, pull = sparse.csr_matrix((errors.size,) * 2), np.zeros(errors.size)
    operator = sparse.identity(len(errors), format="csr")
    for floor, persistence in zip(_FLOORS * looseness, _PERSISTENCE, strict=True):
        values = operator @ errors
        variance = np.empty(6)
        for parts in ALIKE:
            variance[parts] = np.mean(values[:, parts] ** 2) + floor[parts] ** 2
        weights = 1 / (variance + values**2 / _OUTLIER**2) / persistence
        spread = sparse.kron(operator, sparse.identity(6), format="csr")
        information += spread.T @ sparse.diags(weights.ravel()) @ spread
        pull -= spread.T @ (weights * values).ravel()
        operator = operator[1:] - operator[:-1]
    return information, pull


def tilt_prior(estimate: Solution, registered: Solution) -> tuple[sparse.spmatrix, Array]:
    """Holds the mean roll and pitch over each few seconds, so that the ground corrects only what is quicker.

    A real sensor sees flat ground as a shallow bowl or saddle. To heights alone that is the same as a road that
    curves or twists, and the map would curl up. The given tilt is held, unless registration found it far off.
    """
    knots, tilts = len(estimate.corrections), registered.corrections[:, 3:5]
    held = registered.corrections * (np.sqrt(np.mean(tilts**2)) > _UNTILTED)
    span = np.linspace(0, max(round(knots * KNOT / _TILT_SECONDS), 1) - 1e-9, knots)
    nodes, shares = span.astype(int)[:, None] + [0, 1], np.column_stack([1 - span % 1, span % 1])
    means = sparse.csr_matrix((shares.ravel() * KNOT / _TILT_SECONDS, (nodes.ravel(), np.arange(knots).repeat(2))))
    operator = sparse.kron(means, sparse.csr_matrix(np.eye(6)[3:5]), format="csr") / _TILT_HOLD
    return operator.T @ operator, operator.T @ (operator @ (held - estimate.corrections).ravel())
