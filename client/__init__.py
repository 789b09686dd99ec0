"""Stream a scan to a server and receive its images. Names load on first use, to keep commands quick."""

from typing import TYPE_CHECKING

from gadgets._lazy import lazy_names

if TYPE_CHECKING:
    from client._connection import Run, ScanError, local_server
    from client._judging.checks import Verdict, check, compare
    from client._readers.keywords import open_study
    from client._readers.results import read_images, read_truth
    from client._scanner import Simulation, simulate
    from client._study import Study
    from client._writers.save import write_images

__all__ = [
    "Run", "ScanError", "Simulation", "Study", "Verdict", "check", "compare", "local_server", "open_study",
    "read_images", "read_truth", "simulate", "write_images",
]  # fmt: skip

_HOMES = {
    "_judging.checks": ("Verdict", "check", "compare"),
    "_connection": ("Run", "ScanError", "local_server"),
    "_readers.keywords": ("open_study",),
    "_readers.results": ("read_images", "read_truth"),
    "_scanner": ("Simulation", "simulate"),
    "_study": ("Study",),
    "_writers.save": ("write_images",),
}
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
