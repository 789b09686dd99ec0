"""Penalised weighted least squares by preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gadgets.numerics._operator.encoding import Encoding

LinearMap = Callable[[np.ndarray], np.ndarray]


class Operator(Protocol):
    """A linear model A from unknowns x to data y, such as `Encoding` or `Nufft`."""

    def forward(self, x: np.ndarray, /) -> np.ndarray: ...

    def adjoint(self, y: np.ndarray, /) -> np.ndarray: ...


class LinearOperator(NamedTuple):
    """An `Operator` made of two functions."""

    forward: LinearMap
    adjoint: LinearMap


def conjugate_gradients(
    operator: Operator,
    data: np.ndarray,
    *,
    penalty: LinearMap,
    iterations: int,
    weights: np.ndarray | float | None = None,
    penalty_gradient: np.ndarray | None = None,
    support: np.ndarray | LinearMap | None = None,
    start: np.ndarray | None = None,
    predicted: np.ndarray | None = None,
    preconditioner: LinearMap | None = None,
    tolerance: float = 1e-6,
    surrogate: Operator | None = None,
) -> np.ndarray:
    """The x that minimises (y - A x)ᴴ W (y - A x) + xᴴ R x, by solving (AᴴWA + R) x = AᴴW y.

    operator          A.
    data              y, shaped as A's output.
    penalty           x ↦ R x, with R symmetric and positive semidefinite. It need only be linear
                      over the reals, so real and imaginary parts may have different penalties.
    iterations        The most steps to take. Each applies A and Aᴴ once.
    weights           The diagonal of W, broadcast against y. The default is 1.
    penalty_gradient  Stands for R · start. In a Gauss-Newton step x is a change of x0, and this is R x0.
    support           Where x may differ from `start`: a mask, or an orthogonal projection, which may
                      overwrite its argument.
    start             The first x. The default is zero.
    predicted         A · start, if the caller has it already.
    preconditioner    An approximate inverse of AᴴWA + R. It changes the speed, not the minimum.
    tolerance         Stop once the preconditioned residual's norm is this share of its first value.
    surrogate         A cheaper A for the steps. The first residual is still A's, so its error is a
                      share of the change from `start`, and not of x.
    """
    project, inner = _projection(support), surrogate or operator

    def back_project(signal: np.ndarray, through: Operator = operator) -> np.ndarray:
        return through.adjoint(signal if weights is None else weights * signal)

    def curvature(x: np.ndarray) -> float:
        signal = inner.forward(x)
        return real_dot(signal, signal if weights is None else weights * signal) + real_dot(x, penalty(x))

    if start is not None:
        data = data - (operator.forward(start) if predicted is None else predicted)
        penalty_gradient = penalty(start) if penalty_gradient is None else penalty_gradient
    residual = back_project(data) if penalty_gradient is None else back_project(data) - penalty_gradient
    change = solve_normal_equations(
        lambda x: project(back_project(inner.forward(x), inner) + penalty(x)),
        project(residual),
        iterations,
        preconditioner and (lambda r: project(preconditioner(r))),
        tolerance,
        curvature if isinstance(inner, Encoding) else None,  # Other operators may scale their adjoint.
    )
    return change if start is None else start + change


def _projection(support: np.ndarray | LinearMap | None) -> LinearMap:
    if not isinstance(support, np.ndarray):
        return support or (lambda x: x)
    # A product of equal types is several times faster than one that converts.
    real, complex_ = support.astype(np.float32), support.astype(np.complex64)
    return lambda x: x * (complex_ if x.dtype.kind == "c" else real)


def solve_normal_equations(
    normal: LinearMap,
    residual: np.ndarray,
    iterations: int,
    preconditioner: LinearMap | None = None,
    tolerance: float = 1e-6,
    last_curvature: Callable[[np.ndarray], float] | None = None,
) -> np.ndarray:
    """Solve normal(x) = residual from zero, with residual r, preconditioned residual z and direction p.

    `last_curvature` gives pᴴ normal(p) at less cost, which is all that the last step needs.
    """
    x, scale = np.zeros_like(residual), float(np.abs(residual).max())
    if not scale:
        return x
    # Unit scale keeps the inner products inside float32's range, whatever the receiver's units.
    r, p = residual / scale, x
    first_rz, previous_rz = 0.0, np.inf
    for left in reversed(range(iterations)):
        z = preconditioner(r) if preconditioner else r
        rz = real_dot(r, z)
        first_rz = first_rz or rz
        if rz <= tolerance**2 * first_rz:
            break
        p = z + rz / previous_rz * p
        if last_curvature and not left:
            curvature = last_curvature(p)
            return (x + rz / curvature * p if curvature > 0 else x) * scale
        normal_p = normal(p)
        if (curvature := real_dot(p, normal_p)) <= 0:
            break
        step = rz / curvature
        x, r, previous_rz = x + step * p, r - step * normal_p, rz
    return x * scale


def real_dot(a: np.ndarray, b: np.ndarray) -> float:
    """Re(aᴴ b), the inner product in which complex unknowns count as pairs of real ones."""
    return float(np.vdot(a, b).real)
