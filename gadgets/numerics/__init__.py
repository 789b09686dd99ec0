"""The array functions behind the gadgets, for use in notebooks and in gadgets of your own.

Images are indexed [z,] y, x. Trajectories are (samples, 2 or 3) in cycles per pixel. Data are
(coils, samples). Times are in s from the excitation, fields in Hz and decay rates in 1/s.

"Lee's thesis" is Sangwoo Lee, Iterative reconstruction methods for rosette trajectories in
functional MRI, University of Michigan, 2006.
"""

from typing import TYPE_CHECKING

from gadgets._lazy import lazy_names

if TYPE_CHECKING:
    from gadgets.numerics._coils.sensitivities import coil_sensitivities
    from gadgets.numerics._fieldmap.echoes import field_from_echoes, smooth_field
    from gadgets.numerics._fieldmap.joint import Penalties, estimate_jointly
    from gadgets.numerics._fieldmap.prescan import maps_from_echoes
    from gadgets.numerics._fourier.density.weights import density_weights
    from gadgets.numerics._fourier.gridding import grid
    from gadgets.numerics._fourier.nufft import Nufft
    from gadgets.numerics._motion.estimate import RigidMotion
    from gadgets.numerics._motion.resample import realign
    from gadgets.numerics._operator.encoding import Encoding
    from gadgets.numerics._operator.exact import encoding_matrix
    from gadgets.numerics._operator.modulation import slice_dephasing, smart_modulation, voxel_sinc
    from gadgets.numerics._relaxometry.decay_fit import fit_subimages
    from gadgets.numerics._relaxometry.segments import find_segments
    from gadgets.numerics._relaxometry.subimages import solve_subimages
    from gadgets.numerics._relaxometry.t2star import fit_t2star, fit_two_pools
    from gadgets.numerics._shot import Shot
    from gadgets.numerics._solvers.least_squares import least_squares
    from gadgets.numerics._solvers.resolution import beta_for_resolution
    from gadgets.numerics._solvers.support import circular_support
    from gadgets.numerics._statistics.glm import IncrementalGlm
    from gadgets.numerics._trajectory.delay import delay_trajectory
    from gadgets.numerics._trajectory.girf import apply_girf

__all__ = [
    "Encoding",
    "IncrementalGlm",
    "Nufft",
    "Penalties",
    "RigidMotion",
    "Shot",
    "apply_girf",
    "beta_for_resolution",
    "circular_support",
    "coil_sensitivities",
    "delay_trajectory",
    "density_weights",
    "encoding_matrix",
    "estimate_jointly",
    "field_from_echoes",
    "find_segments",
    "fit_subimages",
    "fit_t2star",
    "fit_two_pools",
    "grid",
    "least_squares",
    "maps_from_echoes",
    "realign",
    "slice_dephasing",
    "smart_modulation",
    "smooth_field",
    "solve_subimages",
    "voxel_sinc",
]

# Names load on first use: every gadget imports this package, and few need the slow parts of SciPy.
_HOMES = {
    "_coils.sensitivities": ("coil_sensitivities",),
    "_fieldmap.echoes": ("field_from_echoes", "smooth_field"),
    "_fieldmap.joint": ("Penalties", "estimate_jointly"),
    "_fieldmap.prescan": ("maps_from_echoes",),
    "_fourier.density.weights": ("density_weights",),
    "_fourier.gridding": ("grid",),
    "_fourier.nufft": ("Nufft",),
    "_motion.estimate": ("RigidMotion",),
    "_motion.resample": ("realign",),
    "_operator.encoding": ("Encoding",),
    "_operator.exact": ("encoding_matrix",),
    "_operator.modulation": ("slice_dephasing", "smart_modulation", "voxel_sinc"),
    "_relaxometry.decay_fit": ("fit_subimages",),
    "_relaxometry.segments": ("find_segments",),
    "_relaxometry.subimages": ("solve_subimages",),
    "_relaxometry.t2star": ("fit_t2star", "fit_two_pools"),
    "_shot": ("Shot",),
    "_solvers.least_squares": ("least_squares",),
    "_solvers.resolution": ("beta_for_resolution",),
    "_solvers.support": ("circular_support",),
    "_statistics.glm": ("IncrementalGlm",),
    "_trajectory.delay": ("delay_trajectory",),
    "_trajectory.girf": ("apply_girf",),
}
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
