"""The gadgets that a chain may name: ours, those of installed packages, and those of named files."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from gadgets._engine.gadget import Gadget
from gadgets._engine.own_files import own_gadgets
from gadgets._engine.trace import entering
from gadgets._input.errors import InputError, unknown
from gadgets._mrd.header import Header

ENTRY_POINT_GROUP = "reconserver.gadgets"


@cache
def _declared() -> dict[str, Callable[[], object]]:
    """Names map to code here alone, so no text from a client is ever imported."""
    found = {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
    for path in Path(__file__).parents[1].glob("_builtin/[a-z]*/[a-z]*.py"):
        target = f"gadgets._builtin.{path.parent.name}.{path.stem}:{path.stem.title().replace('_', '')}"
        found[path.stem] = EntryPoint(path.stem, target, ENTRY_POINT_GROUP)
    own = own_gadgets()
    if taken := own.keys() & found.keys():
        raise InputError(f"an installed gadget is called {min(taken)!r} already; rename your class")
    return {name: point.load for name, point in found.items()} | own


def gadget_names() -> list[str]:
    return sorted(_declared())


def find_gadget(name: str) -> type[Gadget]:
    if name not in _declared():
        error = unknown("gadget", name, _declared())
        raise InputError(f"{error} For a gadget in a file of your own, the server needs --gadgets FILE.py.")
    entering(name)
    try:
        found = _declared()[name]()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"gadget {name!r} does not load ({error!r}); mend its file, or reinstall its package"
        ) from error
    if not (isinstance(found, type) and issubclass(found, Gadget)):
        raise InputError(f"the entry point {name!r} must name a subclass of gadgets.Gadget")
    return found


def warm_up(skipped: Collection[str] = ()) -> None:
    """Import the gadgets and load our compiled kernels, so that no scan waits for either."""
    for name in _declared():
        if name not in skipped:
            with suppress(InputError):  # It fails only the scans that name it.
                find_gadget(name)
    _load_kernels()


def warm_up_for(header: Header) -> None:
    """Load the compiled kernels if this scan is likely to need them."""
    if any(space.trajectory != "cartesian" for space in header.spaces):
        _load_kernels()


def _load_kernels() -> None:
    entering("")
    import_module("gadgets.numerics._operator.warm").warm_up()
