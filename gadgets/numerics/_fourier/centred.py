"""FFTs and resizing of arrays whose origin is element N // 2, in k-space and in the image alike."""

from collections.abc import Sequence

import numpy as np
from scipy import fft


def resized(array: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Cropped or padded with zeros about element N // 2."""
    start, before = array.shape[axis] // 2 - size // 2, array.shape[axis]
    if size <= before:
        return np.moveaxis(np.moveaxis(array, axis, 0)[start : start + size], 0, axis)
    widths = [(0, 0)] * array.ndim
    widths[axis] = (-start, size - before + start)
    return np.pad(array, widths)


def cropped(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`resized` along the last axes to at most `shape`, so never padded."""
    for axis, size in enumerate(shape, -len(shape)):
        array = resized(array, min(size, array.shape[axis]), axis)
    return array


def to_image(kspace: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, overwrite_x=True), axes)


def to_kspace(image: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return fft.fftshift(fft.fftn(fft.ifftshift(image, axes), axes=axes, overwrite_x=True), axes)
