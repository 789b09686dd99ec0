"""Writing a whole result at once, from Python."""

import os
from collections.abc import Iterable

from client._study import Study
from client._writers import output_for
from client._writers.paths import check_outputs
from gadgets import Image
from gadgets._engine.messages import images_among
from gadgets._input.arguments import expect, python_errors


def write_images(
    path: str | os.PathLike[str],
    images: Iterable[Image],
    study: Study,
    *,
    overwrite: bool = False,
    keep_uids: bool = False,
) -> None:
    """Save images in the format that the path's suffix names, as `reconclient replay -o` does.

    `study` gives the header that goes with them. An existing file raises `InputError`, unless `overwrite`.
    With `keep_uids`, DICOM files carry the header's UIDs of the study and the frame of reference.
    """
    expect("path", path, str | os.PathLike, "the path of a file or folder")
    expect("images", images, Iterable, "a list of Image, or run.images()")
    expect("study", study, Study, "the Study that the images come from")
    output = output_for(os.path.expanduser(path), keep_uids=keep_uids)  # noqa: PTH111 (keeps a slash)
    with python_errors({"overwrite": "overwrite=True"}):
        check_outputs(output.files(), overwrite=overwrite, inputs=[])
    writer = output.open(study)
    try:
        for image in images_among("images", images):
            writer.add(image)
    finally:
        writer.close()
