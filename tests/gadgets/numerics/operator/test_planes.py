import numpy as np
import pytest

from gadgets import Maps
from gadgets.numerics._fieldmap.planes import by_planes
from gadgets.numerics._shot import Shot


@pytest.mark.parametrize("partitions", [[-2, 0, 1], [-2, -1, 0, 1, 2]])
def test_a_stack_of_unlike_or_skipped_partitions_has_the_operator_of_its_volume(partitions):
    random, shape = np.random.default_rng(0), (5, 8, 9)
    plane = random.uniform(-0.5, 0.5, (40, 2))
    traj = np.vstack([np.column_stack([plane * (-1) ** z, np.full(40, z / 5)]) for z in partitions])
    data, image, coils, modulation = (
        (random.normal(size=(*size, 2)) @ [1, 1j]).astype(np.complex64)
        for size in ((2, len(traj)), (1, *shape), (1, 2, *shape), (1, len(traj)))
    )
    times_s = np.tile(np.linspace(0.002, 0.01, 40), len(partitions))
    shot = Shot(data, traj.astype(np.float32), times_s, shape, 0.002, modulation)
    field_hz = random.uniform(-50, 50, image.shape).astype(np.float32)
    maps = Maps(field_hz=field_hz, r2star_per_s=np.abs(field_hz), sensitivities=coils)

    def there_and_back(shot, maps):
        encoding = shot.encoding(maps, 1e-3)
        return encoding.adjoint(encoding.forward(image) - data)

    wanted = there_and_back(shot, maps)
    assert np.linalg.norm(by_planes(shot, maps, there_and_back) - wanted) < 0.01 * np.linalg.norm(wanted)
