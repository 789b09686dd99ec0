"""The delay and phase between odd and even EPI lines, as those that minimise the Nyquist ghost.

After the transform along x, forward and backward lines differ by a phase that is linear in x. Its
slope gives the delay, and its constant φ0.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gadgets._mrd.epi import MIN_LINES, Lines, epi_lines
from gadgets.numerics._trajectory.delay import MAX_DELAY, DelayEstimate, Lengths, delay_trajectory

_ANGLES = 12
_COLUMNS = 48
_MIN_DEPTH = 4.2  # Of the minimum, in standard deviations. Noise alone gives shallower ones.
_WINDOW = 4
_MAX_COILS = 4

Cost = Callable[[np.ndarray], np.ndarray]  # Of each column, given the phase that its forward lines get.


def delay_from_ghost(
    data: np.ndarray, traj: np.ndarray, times_s: np.ndarray, shape: tuple[int, ...], lengths: Lengths = None
) -> DelayEstimate | None:
    """The read gradient's delay, and the lines' constant phase, from the image's own lines.

    `data` is (coils, samples), and `traj` is (samples, 2) in cycles per pixel.
    None if the trajectory is no EPI, or has interleaved passes and too few coils to unfold each.
    """
    lines = epi_lines(traj, shape)
    if lines is None or not data.any():
        return None
    passes = _passes(lines, times_s)
    if len(passes) > 1 and (min(len(data), _MAX_COILS) <= len(passes) or min(map(len, passes)) < MIN_LINES):
        return None
    data = np.linalg.eigh(data @ data.conj().T)[1][:, -_MAX_COILS:].conj().T @ data
    # A line's phase for each sample of delay, where the signal is: in the middle of kx.
    speed = np.median(np.abs(np.gradient(traj[:, 0]))[lines.on_line & (np.abs(traj[:, 0]) < 0.2)])
    x = np.arange(shape[1]) - shape[1] // 2
    if len(passes) > 1:  # Fewer columns are quicker. Evenly spaced ones would alias large delays.
        x = np.unique(x[(np.arange(_COLUMNS) ** 2 * 0.6180339887 % 1 * len(x)).astype(int)])
    delay = 0.0
    for attempt in range(4):  # On ramps a delay is no plain shift, so the profiles are made anew.
        profiles = _profiles(data, delay_trajectory(traj, (delay, 0), lengths)[:, 0], x, lines)
        cost = (
            _sparsity_cost(profiles, lines.ky, shape[0])
            if len(passes) == 1
            else _rank_cost(profiles, passes, 1e-5 if attempt else 1e-2)
        )
        change, phase_rad, error = _minimise(cost, 2 * np.pi * speed * x, search=attempt == 0)
        delay += change
        if abs(change) < 0.05:
            break
    return DelayEstimate(np.array([delay, 0.0]), np.array([error, 0.0]), phase_rad)


def _passes(lines: Lines, times_s: np.ndarray) -> list[np.ndarray]:
    """The lines of each sweep along ky. Shots that play at about the same times count as one."""
    line_s = (np.bincount(lines.number, times_s) / np.bincount(lines.number))[np.argsort(lines.ky)]
    every = np.arange(len(lines.ky))
    if np.ptp(line_s) <= np.ptp(times_s[lines.number == 0]) / 2:  # Each line is timed about TE.
        return [every]
    if np.abs(np.diff(line_s)).max() <= 0.35 * np.ptp(line_s):  # So trains of four lines count too.
        return [every]
    steps = np.diff(lines.ky)
    return np.split(every, np.flatnonzero(np.abs(steps - np.median(steps)) > 0.1) + 1)


def _profiles(data: np.ndarray, kx: np.ndarray, x: np.ndarray, lines: Lines) -> np.ndarray:
    """The lines transformed along x: (forward or backward, x, coils, lines)."""
    profiles = np.zeros((2, len(x), len(data), len(lines.ky)), np.complex128)
    used = np.flatnonzero(lines.on_line)
    for line, index in enumerate(np.split(used, np.flatnonzero(np.diff(lines.number[used])) + 1)):
        k = kx[index]
        weights = np.abs(np.gradient(k)) * np.cos(np.pi * np.clip(k / 0.9, -0.5, 0.5)) ** 2
        angles = (2 * np.pi * np.outer(x, k)).astype(np.float32)
        waves = np.cos(angles) + 1j * np.sin(angles)
        profiles[int(lines.direction[index[0]] < 0), ..., line] = waves @ (data[:, index] * weights).T
    return profiles


def _sparsity_cost(profiles: np.ndarray, ky: np.ndarray, rows: int) -> Cost:
    """A ghost fills pixels that would be empty."""
    waves = (
        np.exp(2j * np.pi * np.outer(ky, np.arange(rows)) / rows) * np.cos(np.pi * ky / rows)[:, None] ** 2
    )
    forward, backward = profiles @ waves
    power, cross = (
        (np.abs(forward) ** 2 + np.abs(backward) ** 2).sum(1),
        2 * (forward * backward.conj()).sum(1),
    )
    floor = 0.01 * power.mean()
    return lambda angle: np.log1p((power + (cross * np.exp(2j * angle)[:, None]).real) / floor).sum(1)


def _rank_cost(profiles: np.ndarray, passes: list[np.ndarray], floor: float) -> Cost:
    """A ghost makes the coils' neighbouring lines less dependent.

    The field gives each pass its own phase, so the passes cannot share an image. Alone, a pass is
    folded and has no empty pixels. A high `floor` widens the minimum, for the first search.
    """
    powers, crosses = [], []
    for lines in passes:
        windows = sliding_window_view(profiles[..., lines], _WINDOW, axis=-1).swapaxes(2, 3)
        forward, backward = windows.reshape(*windows.shape[:3], -1)
        powers.append(forward.conj().mT @ forward + backward.conj().mT @ backward)
        crosses.append(backward.conj().mT @ forward)
    power, cross = np.array(powers), np.array(crosses)
    power += floor * np.diagonal(power, 0, -2, -1).real.mean() * np.eye(power.shape[-1])

    def cost(angle: np.ndarray) -> np.ndarray:
        rotated = cross * np.exp(2j * angle)[:, None, None]
        return np.linalg.slogdet(power + rotated + rotated.conj().mT)[1].sum(0)

    return cost


def _minimise(cost: Cost, ramp: np.ndarray, search: bool) -> tuple[float, float, float]:
    """The delay in samples and the phase in rad that minimise the cost, and the delay's standard error."""
    slopes = np.stack([-ramp, np.ones_like(ramp)])
    table = np.array([cost(np.full(len(ramp), n * np.pi / _ANGLES)) for n in range(_ANGLES)])
    # A delay of a quarter of the line swaps every second column with its ghost, which may be as sparse.
    reach = min(MAX_DELAY, np.pi / 4 / np.diff(ramp).min())
    delays = np.arange(-reach, reach, 0.05) if search else np.linspace(-0.5, 0.5, 21)
    (delay, phase_rad), error, minimum = _newton(cost, slopes, _grid_minimum(table, slopes, delays))
    if (table.mean(0) - minimum).sum() <= _MIN_DEPTH * np.sqrt(table.var(0).sum()):
        error = MAX_DELAY
    return float(delay), float(phase_rad), float(error)


def _grid_minimum(table: np.ndarray, slopes: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """The best (delay, phase) on a grid, interpolated from a `table` (angles, columns) of the cost."""
    fine = np.fft.irfft(np.fft.rfft(table, axis=0), 8 * _ANGLES, axis=0)
    # A quarter turn more would swap the image with its ghost.
    grid = np.stack(np.meshgrid(delays, np.linspace(-0.75, 0.75, 31)), -1).reshape(-1, 2)
    nearest = np.rint(grid @ slopes * len(fine) / np.pi).astype(int) % len(fine)
    return grid[fine[nearest, np.arange(table.shape[1])].sum(1).argmin()]


def _newton(cost: Cost, slopes: np.ndarray, best: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The (delay, phase) of the minimum near `best`, the delay's standard error, and each column's cost."""
    for _ in range(8):  # The steps are kept downhill where a column curves the wrong way.
        below, here, above = (cost(best @ slopes + turn) for turn in (-0.01, 0, 0.01))
        curvature = np.abs(above + below - 2 * here) / 0.01**2
        inverse = np.linalg.inv((slopes * curvature) @ slopes.T + 1e-6 * np.eye(2))
        column_steps = inverse @ (slopes * (above - below) / 0.02)
        step = np.clip(column_steps.sum(1), -0.1, 0.1)
        while np.abs(step).max() >= 0.002 and cost((best - step) @ slopes).sum() > here.sum():
            step /= 2
        best = best - step
        if np.abs(step).max() < 0.002:
            break
    # The columns' disagreement, and no less than the minimum's width allows.
    return best, np.sqrt((column_steps[0] ** 2).sum() + inverse[0, 0]), here
