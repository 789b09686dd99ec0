"""Multi-echo scans by the exact sum of the signal model, on a finer grid in the plane than the images'."""

from dataclasses import dataclass, replace

import numpy as np

from gadgets import Flag, Header, Image, Limit, Multiband, Notice, Readout, Space, run_chain

FINER, R2STAR_PER_S, LINE_S = 1.5, 15.0, 600e-6
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


@dataclass
class Subject:
    """x, y and z are in fields of view. The loops lie on a ring, in turn above and below its middle."""

    n: int = 32
    depth: int = 1
    coils: int = 8
    peak_hz: float = 70.0
    offset_hz: float = 0.0
    te_s: tuple = (0.002, 0.005)
    z: float = 0.0  # Of the middle plane.

    def places(self, finer=1.0):
        m = round(self.n * finer)
        plane, along_z = (np.arange(m) - m // 2) / m, (np.arange(self.depth) - self.depth // 2) / self.depth
        return np.meshgrid(along_z + self.z, plane, plane, indexing="ij")[::-1]

    def density(self, x, y, z):
        head = np.exp(-(((x / 0.38) ** 2 + (y / 0.44) ** 2 + (z / 0.55) ** 2) ** 8))
        spots = np.exp(-((((x - 0.1) ** 2 + (y + z / 3 - 0.15) ** 2) / 0.008) ** 2))
        return head * (1 - 0.6 * spots + 0.25 * np.tanh(3 * np.sin(22 * x + 9 * y)) * (y < 0))

    def field_hz(self, x, y, z):
        peak = np.exp(-(x**2 + (y - 0.2) ** 2 + (z - 0.1) ** 2) / 0.05)
        return self.offset_hz + self.peak_hz * (peak + 0.8 * x + 0.5 * z)

    def sensitivities(self, x, y, z):
        turns = np.exp(2j * np.pi * np.arange(self.coils) / self.coils).reshape(-1, 1, 1, 1)
        apart, heights = x + 1j * y - 0.7 * turns, 0.35 * (-1) ** np.arange(self.coils).reshape(turns.shape)
        seen = apart.conj() * turns / (np.abs(apart) ** 2 + (z - heights) ** 2) ** 1.5
        return seen / np.linalg.norm(seen, axis=0)

    def signal(self, k, times_s):
        """k is (samples, 3) in cycles per field of view."""
        places = self.places(FINER)
        inside = self.density(*places) > 1e-3
        seen = (self.sensitivities(*places) * self.density(*places) * np.exp(1j * places[0]))[:, inside]
        cycles = np.outer(self.field_hz(*places)[inside], times_s) + np.array(places)[:, inside].T @ k.T
        angles = (2 * np.pi * cycles).astype(np.float32)
        waves = np.cos(angles) - 1j * np.sin(angles)
        data = seen.astype(np.complex64) @ waves * np.exp(-R2STAR_PER_S * times_s) / FINER**2
        data *= np.sinc(k[:, 2] / self.depth)  # Each plane is a slab.
        random = np.random.default_rng(abs(hash((*k[-1], times_s[0]))))
        return data + 0.003 * self.n * np.sqrt(self.depth) * random.normal(size=(*data.shape, 2)) @ [1, 1j]

    def header(self, trajectory, shots, **changes):
        sizes, fov_mm = (self.n, self.n, self.depth), (220, 220, 5 * self.depth)
        limits = {
            "kspace_encoding_step_1": Limit(0, shots - 1, shots // 2),
            "kspace_encoding_step_2": Limit(0, self.depth - 1, self.depth // 2),
            "contrast": Limit(0, len(self.te_s) - 1),
        }
        spaces = {"matrix": sizes, "recon_matrix": sizes, "fov_mm": fov_mm, "recon_fov_mm": fov_mm}
        space = Space(trajectory=trajectory, limits=limits, **(spaces | changes))
        return Header(spaces=(space,), te_s=self.te_s, coils=self.coils)

    def spirals(self, arms=8, skip=1, partitions=None, twist=0.0, readout_s=0.02):
        """Of `arms` interleaves every `skip`th is played. Each partition is turned by `twist` cycles."""
        radius = np.linspace(0, 1, round(1.3 * self.n**2 / arms)) ** 0.6 * self.n / 2
        after_s, readouts = np.arange(len(radius)) * readout_s / len(radius), []
        for partition in partitions or range(self.depth):
            for shot, echo in np.ndindex(arms // skip, len(self.te_s)):
                k = radius * np.exp(2j * np.pi * ((radius + shot * skip) / arms + twist * partition))
                k = np.column_stack([k.real, k.imag, 0 * radius + partition - self.depth // 2])
                counters = {"kspace_encode_step_1": shot, "kspace_encode_step_2": partition, "contrast": echo}
                data = self.signal(k, self.te_s[echo] + after_s)
                traj, dwell_us = k[:, :2] / self.n, 1e6 * after_s[1]
                readouts.append(Readout.create(data, traj, sample_time_us=dwell_us, **counters, **AXIAL))
        return self.header("spiral", arms // skip), readouts

    def line(self, row, sign, echo_s, partition=0, flags=0, **counters):
        steps, dwell_s = np.arange(self.n) - self.n // 2, LINE_S / self.n
        k = np.column_stack(
            [sign * steps, 0 * steps + row - self.n // 2, 0 * steps + partition - self.depth // 2]
        )
        return Readout.create(
            self.signal(k, echo_s + steps * dwell_s),
            flags=flags | Flag.REVERSE.bit * (sign < 0),
            kspace_encode_step_1=row,
            kspace_encode_step_2=partition,
            center_sample=self.n // 2,
            sample_time_us=1e6 * dwell_s,
            **counters,
            **AXIAL,
        )

    def epi(self, skip=1, calibration=0, repetitions=1):
        """One train for each echo, after navigators. Later repetitions play the lines that were skipped."""
        rows = range((self.n - calibration) // 2, (self.n + calibration) // 2)
        readouts = [
            self.line(row, 1, 0.003, partition, Flag.CALIBRATION.bit)
            for partition in range(self.depth)
            for row in rows
        ]
        for repetition, partition, echo in np.ndindex(repetitions, self.depth, len(self.te_s)):
            counters = {"contrast": echo, "repetition": repetition}
            for n in range(3 * (partition == echo == 0)):
                flags = Flag.PHASE_CORRECTION.bit
                readouts.append(self.line(self.n // 2, (-1) ** n, 0.002, self.depth // 2, flags, **counters))
            for n, row in enumerate(range(repetition % skip, self.n, skip)):
                echo_s = self.te_s[echo] + (n - self.n // 2 // skip) * LINE_S
                readouts.append(self.line(row, (-1) ** n, echo_s, partition, **counters))
        return self.header("epi", self.n, acceleration=(skip, 1)), readouts

    def multiband(self, gap=0.3, epi_reference=False):
        """This slice and one `gap` above it at once, the second shifted by half the field of view."""
        slices, readouts = (self, replace(self, z=self.z + gap)), []
        for number, subject in enumerate(slices):
            place = {"slice": number, "position": (0, 0, 20 * number), "flags": Flag.CALIBRATION.bit}
            for row in range(self.n):
                echo_s = 0.01 + (row - self.n // 2) * LINE_S * epi_reference
                readouts.append(subject.line(row, (-1) ** (row * epi_reference), echo_s, **place))
        (header, lower), (_, upper) = (subject.epi() for subject in slices)
        for one, other in zip(lower, upper, strict=True):
            blip = (-1) ** (int(one.head["idx"]["kspace_encode_step_1"]) - self.n // 2)
            readouts.append(replace(one, data=one.data + blip * other.data))
        multiband = Multiband(
            factor=2, spacing_mm=((0, 20),), delta_kz_per_mm=1 / 40, calibration="separable2D"
        )
        space = replace(header.spaces[0], multiband=multiband)
        return replace(
            header, spaces=(replace(space, limits=space.limits | {"slice": Limit(0, 1)}),)
        ), readouts

    def judged(self, scan, chain="auto", settings=None):
        """The first echo's NRMSE, the map's RMSE in Hz, and the warnings."""
        settings = {"epi_lines.echo_spacing_ms": 1e3 * LINE_S} if settings is None else settings
        out = self.out = list(run_chain(chain, *scan, settings))
        first = {one.quantity: one.data for one in out[::-1] if isinstance(one, Image) and not one.contrast}
        places = [np.squeeze(one) for one in self.places()]
        truth, field_hz = self.density(*places) * np.exp(-R2STAR_PER_S * self.te_s[0]), self.field_hz(*places)
        error_hz = (first.get("fieldmap", 0) - field_hz)[truth > 0.3 * truth.max()]
        warnings = [one.text for one in out if isinstance(one, Notice) and one.level == "warning"]
        nrmse = np.linalg.norm(first["magnitude"] - truth) / np.linalg.norm(truth)
        return nrmse, np.sqrt(np.mean(error_hz**2)), " ".join(warnings)
