"""How many planted faults the consistency check catches: python -m benchmarks.faults [PRESET ...]"""

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from client import Simulation, simulate
from client._judging.measures import measure
from gadgets import Header, Image, Notice, Readout, Record, run_chain
from gadgets._mrd.header_extras import FIELD_MAP, pack

SCANS: dict[str, dict[str, object]] = {
    "ge3t-smart": {"slices": 3},
    "ge3t-spiral": {"slices": 1},
    "ge3t-r2star-short": {"slices": 1},
    "ge3t-epi": {},
    "ge3t-spiral-in": {},
    "bruker94-spiral": {"slices": 1},
    "bruker94-ute": {"slices": 1},
}
REPETITIONS = 8
HARMFUL = 2  # Times the error of the sound scan: NRMSE, or for R2* its RMSE.


class Scan(NamedTuple):
    simulation: Simulation
    header: Header
    readouts: list[Readout]
    settings: dict[str, object]


def planted(preset: str) -> Iterator[tuple[str, Scan]]:
    """The scan with each fault that it can have."""

    def scan(**changes: object) -> Scan:
        repetitions = 1 if preset.startswith("bruker") else REPETITIONS
        simulation = simulate(preset, SCANS[preset] | changes, repetitions=repetitions)
        readouts = [one for one in simulation.study.messages() if isinstance(one, Readout)]
        return Scan(simulation, simulation.study.header, readouts, {})

    def with_map(field_hz: np.ndarray) -> Scan:
        return sound._replace(header=replace(sound.header, parameters={FIELD_MAP: pack(field_hz)}))

    def with_traj(matrix: list[list[float]], spaces: int) -> Scan:
        return sound._replace(
            readouts=[
                replace(one, traj=one.traj @ np.array(matrix, np.float32))
                if one.head["encoding_space_ref"] < spaces
                else one
                for one in sound.readouts
            ]
        )

    sound = scan()
    yield "none", sound
    yield "swapped axes", with_traj([[0, 1], [1, 0]], spaces=1)
    yield (
        "dwell time",
        sound._replace(settings={"conventions.dwell_us": 2 * sound.simulation.preset.scanner.dwell_us}),
    )
    yield "trajectory units", with_traj([[0.5, 0], [0, 0.5]], spaces=len(sound.header.spaces))
    yield (
        "delay",
        scan(**{"gradient_errors.delay_samples": [1, 1.5, 0]})._replace(settings={"self_delay.mode": "off"}),
    )
    if "ute" not in preset:
        yield "field's sign", with_map(-sound.simulation.truth()["fieldmap_hz"][0])
        shift_mm = 0.15 * sound.simulation.preset.fov_mm
        elsewhere = simulate(preset, SCANS[preset] | {"geometry.centre_mm": [0, 0, -shift_mm]}, repetitions=2)
        yield "other slice's map", with_map(elsewhere.truth()["fieldmap_hz"][0])


def reconstruct(scan: Scan) -> tuple[float, float, bool]:
    """The error, the misfit, and whether the check warned."""
    results = list(run_chain("auto", scan.header, scan.readouts, scan.settings))
    errors = measure([one for one in results if isinstance(one, Image)], scan.simulation.truth())
    error = errors.get("r2star_rmse", errors["nrmse"])
    records = (one.values for one in results if isinstance(one, Record) and one.name == "consistency")
    warned = any(
        isinstance(one, Notice) and one.level == "warning" and "contradict" in one.text for one in results
    )
    return error, next(records, {}).get("worst", np.nan), warned


def main(presets: list[str]) -> None:
    outcomes: dict[str, Counter[str]] = {}
    for preset in presets:
        sound_error = np.nan
        for fault, scan in planted(preset):
            error, misfit, warned = reconstruct(scan)
            if fault == "none":
                sound_error, outcome = error, "FALSE ALARM" if warned else "quiet"
            elif error > HARMFUL * sound_error:
                outcome = "caught" if warned else "missed"
            else:
                outcome = "harmless but named" if warned else "harmless"
            outcomes.setdefault(fault, Counter())[outcome] += 1
            print(f"{preset:18} {fault:18} error {error:7.3f}  misfit {misfit:.3f}  {outcome}", flush=True)
    for fault, counts in outcomes.items():
        print(f"{fault:18}", ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items())))


if __name__ == "__main__":
    main(sys.argv[1:] or list(SCANS))
