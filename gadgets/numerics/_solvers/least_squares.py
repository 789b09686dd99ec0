"""Iterative reconstruction: least squares with a roughness penalty."""

from functools import partial

import numpy as np

from gadgets.numerics._operator.encoding import Encoding, coarse
from gadgets.numerics._solvers.cg import LinearMap, conjugate_gradients
from gadgets.numerics._solvers.penalties import differences

_REFINED = 0.02  # The share of the first residual that may remain of a change.


def least_squares(
    encoding: Encoding,
    data: np.ndarray,
    *,
    beta: float,
    iterations: int,
    support: np.ndarray | None = None,
    start: np.ndarray | None = None,
    predicted: np.ndarray | None = None,
    precondition: LinearMap | None = None,
) -> np.ndarray:
    """Minimise |y - A x|² + β · A.gain · |C x|² over images x of `encoding.shape`.

    C takes the differences between neighbouring pixels. This is Eq. (1.17) of Lee's thesis (2006), and
    for simultaneous slices Eq. (2.4), iSMART.

    encoding      A.
    data          y: (coils, samples).
    beta          β. With the factor A.gain it means the same for any data scale and number of samples.
    iterations    The most steps of conjugate gradients.
    support       A mask of the pixels to solve for. The others keep the value of `start`.
    start         The first x. The default is zero.
    predicted     A · start, if the caller has it already.
    precondition  An approximate inverse of the normal equations, such as `Shot.preconditioner` gives.
    """
    penalty = _roughness(encoding, beta)
    return conjugate_gradients(
        encoding,
        data,
        penalty=penalty,
        iterations=iterations,
        support=support,
        start=start,
        predicted=predicted,
        preconditioner=precondition,
    )


def refine_image(
    encoding: Encoding,
    residual: np.ndarray,
    image: np.ndarray,
    *,
    beta: float,
    iterations: int,
    support: np.ndarray,
    precondition: LinearMap | None,
) -> np.ndarray:
    """`least_squares` from an `image` that is near already, and that leaves this `residual` y - A x.

    With several coils or slices its steps take the coarse operator, whose error then falls on the change
    alone. Several coils make the problem well posed, so that it may end before `iterations`.
    """
    penalty = _roughness(encoding, beta)
    return image + conjugate_gradients(
        encoding,
        residual,
        penalty=penalty,
        penalty_gradient=penalty(image),
        iterations=iterations,
        support=support,
        preconditioner=precondition,
        surrogate=coarse(encoding, fewer_terms=True) if encoding.coils * len(image) > 1 else None,
        tolerance=_REFINED if encoding.coils > 1 else 0.0,
    )


def _roughness(encoding: Encoding, beta: float) -> LinearMap:
    return partial(differences, weights=dict.fromkeys(range(-encoding.dimensions, 0), beta * encoding.gain))
