import numpy as np
import pytest

from gadgets import Header, Limit, Notice, Readout, Space, run_chain

N, SHOTS, SAMPLES = 24, 4, 300


def warnings_of(shots, echoes=1, partitions=1, chain="auto"):
    limits = {"contrast": Limit(0, echoes - 1, 0), "kspace_encoding_step_2": Limit(0, partitions - 1, 0)}
    matrix, fov_mm = (N, N, partitions), (200, 200, 5)
    space = Space(
        trajectory="spiral",
        matrix=matrix,
        recon_matrix=matrix,
        fov_mm=fov_mm,
        recon_fov_mm=fov_mm,
        limits=limits,
    )
    radius, readouts = np.linspace(0, 0.5, SAMPLES), []
    for partition, shot, echo in np.ndindex(partitions, len(shots), echoes):
        k = radius * np.exp(2j * np.pi * (radius * N + shots[shot]) / SHOTS)
        counters = {"kspace_encode_step_1": shot, "kspace_encode_step_2": partition, "contrast": echo}
        data, traj = np.exp(-((radius * 12) ** 2))[None] + 0j, np.column_stack([k.real, k.imag])
        readouts.append(Readout.create(data, traj, sample_time_us=30, **counters))
    out = run_chain(chain, Header(spaces=(space,), te_s=(0.002, 0.005)[:echoes]), readouts)
    return " ".join(m.text for m in out if isinstance(m, Notice) and m.level == "warning")


@pytest.mark.parametrize("echoes", [1, 2])
def test_a_spiral_with_every_second_shot_is_warned_of(echoes):
    assert "undersampled" in warnings_of([0, 2], echoes)
    assert "undersampled" not in warnings_of([0, 1, 2, 3], echoes)


def test_echoes_of_a_volume_too_large_to_solve_say_that_they_give_no_field_map(monkeypatch):
    monkeypatch.setattr("gadgets._engine.auto._MAX_STACK_VALUES", N**2)
    assert "slow for a volume this large" in warnings_of([0, 1, 2, 3], echoes=2, partitions=2)
