"""The steps of a chain: gadgets with checked parameters, and changes to their order."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, get_args, get_origin

from pydantic import AliasChoices
from pydantic.fields import FieldInfo

from gadgets._engine.gadget import STAGES, Gadget, Parameters, StageName
from gadgets._engine.own_files import step_name
from gadgets._engine.registry import find_gadget
from gadgets._engine.trace import entering
from gadgets._input.errors import InputError, unknown
from gadgets._input.text import parse_toml, validate

Gadgets = str | type[Gadget] | Sequence[str | type[Gadget]]
Entry = tuple[str, type[Gadget]]  # A gadget under its name.
EDITS = ("add", "before", "after", "replace", "remove")
SOLVERS = ("cartesian", "cp", "gridding", "iterative", "multiband", "r2star", "smart", "ute", "water_fat")
_MAX_GADGETS = 64


@dataclass(frozen=True)
class Step:
    """One gadget of a chain, under its name, with its parameters and the stage in which it runs."""

    name: str
    gadget: type[Gadget]
    params: Parameters
    stage: StageName

    def __repr__(self) -> str:
        given = ", ".join(f"{key}={value!r:.40}" for key, value in self.given.items())
        return f"{self.name}({given})" if given else self.name

    @property
    def given(self) -> dict[str, Any]:
        """The parameters that were set, as against left at their defaults."""
        return self.params.model_dump(exclude_unset=True)


def make_step(name: str, gadget: type[Gadget], values: Mapping[str, Any]) -> Step:
    """Of two names for one parameter, the later in `values` holds."""
    fields = gadget.Params.model_fields
    current = {other: key for key, field in fields.items() for other in other_names(key, field)}
    values = {current.get(key, key): value for key, value in values.items()}
    entering(name)
    return Step(name, gadget, validate(gadget.Params, values, f"gadget {name!r}"), gadget.stage)


def staged(steps: Iterable[Step]) -> Iterator[Step]:
    """The steps, with those that head the lanes moved into the readout stage if they ask for it."""
    in_lanes = False
    for step in steps:
        joins = step.gadget._joins_readout_stage and not in_lanes
        in_lanes = in_lanes or (step.stage != "readout" and not joins)
        yield replace(step, stage="readout") if joins else step


def other_names(name: str, field: FieldInfo) -> list[str]:
    """What else a parameter may be called."""
    choices = field.validation_alias.choices if isinstance(field.validation_alias, AliasChoices) else []
    return [other for other in choices if isinstance(other, str) and other != name and name in choices]


def from_text(gadget: type[Gadget], parameter: str, value: Any) -> Any:
    """Pydantic reads numbers and booleans from text, but not lists. A shell may have eaten the quotes."""
    field = gadget.Params.model_fields.get(parameter)
    if not (isinstance(value, str) and field and _is_list(field.annotation)):
        return value
    items = value.strip()
    if items.startswith("[") and items.endswith("]"):
        items = items[1:-1]
    try:
        return parse_toml(f"value = [{items}]", "a list")["value"]
    except InputError:
        return [item.strip() for item in items.split(",")]


def edited(steps: Sequence[Step], edits: Mapping[str, Any]) -> list[Entry]:
    """The gadgets after the `EDITS`, which all refer to `steps` and so have no order among them."""
    names = [step.name for step in steps]
    # A step also answers to the gadget that it specialises, as `smart` does to `iterative`.
    parents = {_name(step.gadget.__mro__[1]): step.name for step in steps}
    if solvers := [name for name in names if name in SOLVERS]:
        parents["solver"] = solvers[0]
    aliases = {parent: name for parent, name in parents.items() if parent not in (*names, "gadget")}
    before, after, instead = (
        {aliases.get(place, place): entries for place, entries in _by_place(edits.get(key, {}), key).items()}
        for key in ("before", "after", "replace")
    )
    removed = [_name(item) for item in _items(edits.get("remove", ()), "remove")]
    for key, places in (("before", before), ("after", after), ("replace", instead), ("remove", removed)):
        for place in places:
            if place not in names:
                raise InputError(f"{key!r} names an {unknown('step', str(place), names)}")
    if both := instead.keys() & removed:
        raise InputError(f"{min(both)!r} is both replaced and removed; choose one")
    result: list[Entry] = []
    for step in steps:
        kept = [] if step.name in removed else instead.get(step.name, [(step.name, step.gadget)])
        result += [*before.get(step.name, ()), *kept, *after.get(step.name, ())]
    for entry in entries_of(edits.get("add", ()), "add"):
        result.insert(sum(_stage(other) <= _stage(entry) for other in result), entry)
    return result


def entries_of(gadgets: Any, key: str) -> list[Entry]:
    return [(_name(one), find_gadget(one) if isinstance(one, str) else one) for one in _items(gadgets, key)]


def check_order(entries: Sequence[Entry]) -> None:
    names = [name for name, _ in entries]
    if not 0 < len(names) <= _MAX_GADGETS:
        raise InputError(f"a chain has 1 to {_MAX_GADGETS} gadgets, not {len(names)}")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]!r} stands twice, and a chain may have each gadget once")
    for first, second in pairwise(entries):
        if _stage(first) > _stage(second):
            raise InputError(
                f"move {second[0]!r}, a {second[1].stage} gadget, "
                f"before {first[0]!r}, a {first[1].stage} gadget"
            )


def _by_place(places: Any, key: str) -> dict[str, list[Entry]]:
    if not isinstance(places, Mapping):
        raise InputError(f'{key!r} needs a step and a gadget, as in {key}.track = "my_gadget"')
    return {place: entries_of(gadgets, key) for place, gadgets in places.items()}


def _items(gadgets: Any, key: str) -> list[Any]:
    items = list(gadgets) if isinstance(gadgets, list | tuple) else [gadgets]
    for item in items:
        if not (isinstance(item, str) or (isinstance(item, type) and issubclass(item, Gadget))):
            raise InputError(
                f"{key!r} takes gadgets' names (or, in Python, their classes), not {item!r:.60}; "
                "parameters go in a table under the gadget's name"
            )
    return items


def _name(gadget: str | type[Gadget]) -> str:
    return gadget if isinstance(gadget, str) else step_name(gadget.__name__)


def _stage(entry: Entry) -> int:
    return STAGES.index(entry[1].stage)


def _is_list(annotation: Any) -> bool:
    return get_origin(annotation) in (list, tuple) or any(map(_is_list, get_args(annotation)))
