"""The field maps of a multiband group, from its own echoes."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from gadgets._builtin._common.echo_train import REFERENCE_LINE_MS, undistorted
from gadgets._builtin._common.unfolding import Unfolding
from gadgets._engine.messages import Frame, Maps, Notice
from gadgets.numerics._coils.compress import compress_coils
from gadgets.numerics._fieldmap.echoes import decay_from_echoes, smooth_field, unwrapped_field
from gadgets.numerics._multiband.shot import SharedInverse

_COILS = 16
_IMAGE_BETA = 0.005
_ITERATIONS = 30  # With the columns' inverse, a shot takes far fewer.
_PASSES = 3  # The first is distorted, and each later one is corrected by the map of the one before.


def band_maps(echoes: Sequence[Frame], beta: float) -> Generator[Notice, None, Maps]:
    echoes = sorted(echoes, key=lambda echo: echo.te_s)
    unfolding = yield from Unfolding.of(echoes[0], _COILS, _IMAGE_BETA, check=True)
    te_s, maps, few = [echo.te_s for echo in echoes], echoes[0].maps, unfolding.maps
    assert maps and maps.sensitivities is not None
    coils, line_s = maps.sensitivities, float(echoes[0].meta.get(REFERENCE_LINE_MS, 0)) / 1e3
    # Timed from their own TE, the echoes share one inverse, and their images keep the field's phase.
    shots = [replace(s, times_s=s.times_s - s.te_s, te_s=0.0) for s in map(unfolding.shot, echoes)]
    for _ in range(_PASSES):
        inverse = SharedInverse.if_small(shots[0], few)
        images = [replace(shot, inverse=inverse).solve(few, _IMAGE_BETA, _ITERATIONS) for shot in shots]
        slices = np.stack(images, 1)
        fields_hz = [smooth_field(unwrapped_field(x[:, None], te_s), np.abs(x).mean(0), beta) for x in slices]
        moved = [undistorted(*pair, line_s) for pair in zip(coils, fields_hz, strict=True)]
        maps = replace(maps, field_hz=np.stack(fields_hz), sensitivities=np.stack(moved))
        few = compress_coils(unfolding.mixing, echoes[0].data[:, :0], maps)[1]
    rates = np.array([decay_from_echoes(np.abs(x), te_s) for x in slices], np.float32)
    return replace(maps, r2star_per_s=maps.r2star_per_s + rates[:, None, None])
