"""What a sequence asks of the gradients and of the subject's nerves. The scanner's own checks decide."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from pypulseq.utils.safe_pns_prediction import safe_gwf_to_pns, safe_hw_check
from pypulseq.utils.siemens.asc_to_hw import asc_to_acoustic_resonances, asc_to_hw
from pypulseq.utils.siemens.readasc import readasc

from client._scanner.keys import GAMMA_HZ_PER_T, Scanner
from client._scanner.pulseq.shots import Shots
from gadgets import InputError, Notice

_MAX_BAND_SHARE = 0.05
_MAX_JUDGED_SHOTS = 8  # Of a space. Its other shots are turned copies.
_SPECTRUM_S, _MAX_HZ = 0.5, 4000.0  # Shots are padded to this length, and shown up to this frequency.


def read_gradient_system(path: Path) -> tuple[SimpleNamespace, list[tuple[float, float]]]:
    """The SAFE model's parameters and the forbidden bands, from a Siemens .asc file."""
    try:
        description = readasc(str(path))[0]
        with redirect_stdout(io.StringIO()):
            safe_hw_check(model := asc_to_hw(description))
    except OSError as error:
        raise InputError(f"cannot read the gradient's description {path}: {error.strerror}") from None
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{path} lacks the SAFE model's parameters, such as flGSWDTauX; "
            "give the scanner's MP_GPA .asc file, joined to its _GSWD_SAFETY.asc if it has one"
        ) from None
    try:
        resonances = asc_to_acoustic_resonances(description)
    except KeyError:
        resonances = []
    return model, [
        (r["frequency"] - r["bandwidth"] / 2, r["frequency"] + r["bandwidth"] / 2) for r in resonances
    ]


class Demands:
    """The figures of a sequence's shots. `gradient_system` is a Siemens .asc file."""

    def __init__(self, spaces: list[Shots], scanner: Scanner, gradient_system: Path | None = None) -> None:
        self._model: SimpleNamespace | None = None
        self._bands_hz: list[tuple[float, float]] = []
        if gradient_system:
            self._model, self._bands_hz = read_gradient_system(gradient_system)
        self._bands_hz += zip(scanner.forbidden_bands_hz[::2], scanner.forbidden_bands_hz[1::2], strict=True)
        self._raster_s = scanner.gradient_raster_us * 1e-6
        self._spaces, self._shots_t_per_m = spaces, [list(_waveforms(design)) for design in spaces]

    def report(self) -> Iterator[Notice]:
        every = [shot for space in self._shots_t_per_m for shot in space]
        gradient = max(np.linalg.norm(shot, axis=0).max() for shot in every)
        slew = max(np.linalg.norm(np.diff(shot), axis=0).max() for shot in every) / self._raster_s
        pulses = [piece.pulse for design in self._spaces for piece in design(0, 0, 0).pieces if piece.pulse]
        b1_t = max(np.abs(pulse.signal_hz).max() for pulse in pulses) / GAMMA_HZ_PER_T
        yield Notice(
            f"peak gradient {gradient * 1e3:.1f} mT/m, peak slew rate {slew:.1f} T/m/s, "
            f"peak B1 {b1_t * 1e6:.1f} µT"
        )
        yield from self._resonances()
        if self._model is None:
            yield Notice("nerve stimulation is not estimated; --gradient-system FILE.asc does that")
            return
        # The model takes RF only to pad it.
        levels = (safe_gwf_to_pns(g.T, np.zeros(g.shape[1]), self._raster_s, self._model)[0] for g in every)
        percent = max(np.linalg.norm(level, axis=1).max() for level in levels)
        text = f"nerve stimulation reaches {percent:.0f}% of the limit, by the SAFE model for axial slices"
        yield (
            Notice(f"{text}; lower scanner.max_slew_t_per_m_s", "warning") if percent >= 100 else Notice(text)
        )

    def draw_spectrum(self, path: Path) -> None:
        from matplotlib.figure import Figure  # Slow to import.

        figure = Figure(figsize=(8, 1 + 2 * len(self._spaces)), layout="constrained")
        for number, axes in enumerate(figure.subplots(len(self._spaces), sharex=True, squeeze=False)[:, 0]):
            hz, power = self._spectrum(number)
            for name, curve in zip("xyz", np.sqrt(power) * self._raster_s * 1e6, strict=True):
                axes.plot(hz[hz <= _MAX_HZ], curve[hz <= _MAX_HZ], label=name, linewidth=1)
            for n, band in enumerate(self._bands_hz):
                axes.axvspan(*band, color="red", alpha=0.15, label=None if n else "forbidden")
            axes.set(title=self._spaces[number].block.identifier, ylabel="mT/m · ms", xlim=(0, _MAX_HZ))
        figure.axes[0].legend()
        figure.axes[-1].set_xlabel("Hz")
        figure.savefig(path, dpi=110, format="png")

    def _spectrum(self, space: int) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies, and each axis's mean power over the space's shots."""
        shots = self._shots_t_per_m[space]
        size = max(round(_SPECTRUM_S / self._raster_s), *(shot.shape[1] for shot in shots))
        power = np.mean([np.abs(np.fft.rfft(shot, size)) ** 2 for shot in shots], axis=0)
        return np.fft.rfftfreq(size, self._raster_s), power

    def _resonances(self) -> Iterator[Notice]:
        for number, design in enumerate(self._spaces):
            hz, power = self._spectrum(number)
            if number == 0:
                yield Notice(
                    f"the readout gradients are strongest at {hz[power[:2].sum(axis=0).argmax()]:.0f} Hz"
                )
            keys = "rosette.f1_hz and f2_hz" if design.block.identifier == "rosette" else "matrix or fov_mm"
            for low, high in self._bands_hz:
                if (share := power[:, (hz >= low) & (hz <= high)].sum() / power.sum()) > _MAX_BAND_SHARE:
                    yield Notice(
                        f"{share:.0%} of the {design.block.identifier} gradients' energy lies in the "
                        f"forbidden band from {low:g} to {high:g} Hz; move the spectrum with --preset-set, "
                        f"by {keys}",
                        "warning",
                    )


def _waveforms(design: Shots) -> Iterator[np.ndarray]:
    """Whole shots in T/m, each (3, steps)."""
    for shot in range(0, design.block.shots, -(-design.block.shots // _MAX_JUDGED_SHOTS)):
        yield np.hstack([piece.gradient for piece in design(0, 0, shot).pieces]) / GAMMA_HZ_PER_T
