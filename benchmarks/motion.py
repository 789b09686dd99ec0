"""Motion's error and CPU time beside SimpleITK's, on the same volumes of the virtual scanner's head.

python benchmarks/motion.py [--reconstructed]
"""

import sys
import time

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import client
import gadgets
from gadgets._engine.stage import Stage

POSES = np.array(
    [[0] * 6] * 2
    + [
        [0.3, -0.2, 0.4, 0.2, -0.3, 0.1],
        [3, 0, 0, 0, 0, 3],
        [0, 0, 3, 0, 3, 0],
        [-1.7, 1.7, -1.7, -1.7, 1.7, 1.7],
    ]
)


def ours(header, volumes):
    stage = Stage(
        gadgets.Chain.from_toml('gadgets = ["motion"]\nmotion.enabled = true'), "volume", header, {}
    )
    for volume in volumes:
        results = stage.process(volume)
        record = next(result.values for result in results if isinstance(result, gadgets.Record))
        yield record["translation_mm"] + record["rotation_deg"]


def simple_itk(header, volumes):
    """Correlation, B-spline interpolation and two levels, from the last pose. It does not realign."""
    fixed, transform = _itk_image(volumes[0]), sitk.Euler3DTransform()
    for volume in volumes:
        method = sitk.ImageRegistrationMethod()
        method.SetMetricAsCorrelation()
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(0.2, seed=1)
        method.SetInterpolator(sitk.sitkBSpline)
        method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.005, 100, gradientMagnitudeTolerance=1e-10)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetShrinkFactorsPerLevel([2, 1])
        method.SetSmoothingSigmasPerLevel([5, 2.5])
        method.SetInitialTransform(transform)
        method.Execute(fixed, _itk_image(volume))
        turn = Rotation.from_matrix(np.reshape(transform.GetMatrix(), (3, 3)))
        yield [*transform.GetTranslation(), *turn.as_rotvec(degrees=True)]


def _itk_image(volume):
    """The preset's slices are axial, and centred on the isocentre."""
    volume = sorted(volume, key=lambda image: image.slice)
    data, (fov_mm, _, thickness_mm) = np.stack([image.data for image in volume]), volume[0].geometry.fov_mm
    image = sitk.GetImageFromArray((data / data.max()).astype(np.float32))
    image.SetSpacing([fov_mm / data.shape[-1]] * 2 + [thickness_mm])
    image.SetOrigin([-fov_mm / 2] * 2 + [volume[0].geometry.position_mm[2]])
    return image


def true_images(simulation):
    """The truth with 1% of noise."""
    magnitude, random = simulation.truth()["magnitude"], np.random.default_rng(0)
    noisy = np.abs(magnitude + 0.01 * magnitude.max() * random.normal(size=magnitude.shape)).astype(
        np.float32
    )
    fov_mm, middle = simulation.study.header.spaces[0].fov_mm, (magnitude.shape[1] - 1) / 2
    for n, number in np.ndindex(magnitude.shape[:2]):
        geometry = gadgets.Geometry(fov_mm=fov_mm).shifted((number - middle) * fov_mm[2])
        yield gadgets.Image(data=noisy[n, number], repetition=n, slice=number, geometry=geometry)


def main():
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    for effects in ("motion", "motion,phase,settling,pulsation,fat,slope"):
        settings = {"living.effects": effects, "living.poses": POSES.tolist()}
        simulation = client.simulate("ge3t-smart", settings, repetitions=len(POSES))
        header = simulation.study.header
        if "--reconstructed" in sys.argv:
            found = gadgets.run_chain("smart", header, simulation.study.messages())
            images = [one for one in found if getattr(one, "quantity", "") == "magnitude"]
        else:
            images = list(true_images(simulation))
        volumes = [[image for image in images if image.repetition == n] for n in range(len(POSES))]
        for method in (ours, simple_itk):
            poses, stamps_s = [], []
            for pose in method(header, volumes):
                poses.append(pose)
                stamps_s.append(time.process_time())
            mm, deg = np.abs(np.array(poses) - POSES).reshape(-1, 2, 3).max((0, 2))
            median_ms = 1e3 * np.median(np.diff(stamps_s))
            print(
                f"{effects}, {method.__name__}: {mm:.3f} mm, {deg:.3f} degrees, {median_ms:.0f} ms",
                flush=True,
            )


if __name__ == "__main__":
    main()
