"""iSMART: one group of three slices, from zero."""

from functools import cache

from benchmarks.peers import ours, peer_mri_nufft, peer_toeplitz
from benchmarks.peers.lineup import enter
from benchmarks.peers.problem import LeastSquares
from benchmarks.peers.studies import stored_or_simulated
from benchmarks.peers.timing import Race
from gadgets.numerics._shot import IMAGE_BETA

LIMIT = 0.074
# The fastest that `--search` found. Its next few are within the noise of timing.
BEST = {
    peer_mri_nufft: {
        "terms": 4,
        "together": True,
        "guess": 7,
        "eps": 0.03,
        "upsampfac": 2,
        "spread_sort": 0,
    },
    peer_toeplitz: {"terms": 4, "guess": 7, "eps": 0.01, "upsampfac": 1.25, "spread_sort": 0},
}
TRIED = {
    peer_mri_nufft: {"terms": [3, 4, 5], "eps": [0.1, 0.03, 0.01], "upsampfac": [1.25, 1.5, 2]},
    peer_toeplitz: {"terms": [4, 5], "eps": [0.01, 0.001]},
}


@cache
def problem() -> LeastSquares:
    still = {"slices": 3, "repetitions": 1, "physiology.drift_hz_per_min": 0, "physiology.breathing_hz": 0}
    source = stored_or_simulated("smart-static", "ge3t-smart", still)
    return LeastSquares.of(source, source.mapped_frames("smart", without=("smart",))[0], IMAGE_BETA, LIMIT)


def race() -> Race:
    given = problem()
    data = f"One group of {given.source.origin}, to an NRMSE of {LIMIT}."
    return enter(Race("iSMART from zero", data, 6, ours.solvers(given, guess=7)), given, BEST)
