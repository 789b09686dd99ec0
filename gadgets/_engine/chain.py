"""Chains: TOML files that list gadgets and their parameters, or change another chain."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from typing import Any, Self

from gadgets._engine.auto import choose_chain
from gadgets._engine.steps import (
    EDITS,
    Entry,
    Gadgets,
    Step,
    check_order,
    edited,
    entries_of,
    from_text,
    make_step,
    staged,
)
from gadgets._input.arguments import expect, expect_settings
from gadgets._input.errors import InputError, unknown
from gadgets._input.text import decode_text, parse_toml
from gadgets._mrd.header import Header

_FOLDER = files("gadgets") / "chains"
TWELVE_BIT_SUFFIX = "-12bit"


@dataclasses.dataclass(frozen=True)
class Chain:
    """Gadgets in order, with checked parameters. Each `with_` method gives a changed copy.

    Attributes:
        name: What logs and errors call the chain.
        description: One line on what it is for.
        steps: The gadgets in order, each with its `name`, its class `gadget` and its `params`.
    """

    name: str
    description: str
    steps: tuple[Step, ...]

    def __repr__(self) -> str:
        return f"<Chain {self.name!r}: {' → '.join(map(repr, self.steps))}>"

    @classmethod
    def named(cls, name: str, header: Header | None = None) -> Self:
        """One of the built-in chains. `auto` chooses from `header`, and `NAME-12bit` gives integers."""
        expect("name", name, str, "the name of a built-in chain")
        expect("header", header, Header | None, "a Header, such as study.header")
        if (plain := name.removesuffix(TWELVE_BIT_SUFFIX)) in ("auto", *chain_names()) and plain != name:
            return cls.named(plain, header).with_twelve_bits()
        if name == "auto":
            if header is None:
                raise InputError("'auto' chooses from a scan's header; give header=, or name another chain")
            name = choose_chain(header)
        if name not in chain_names():
            raise unknown("chain", name, ["auto", *chain_names()])
        return cls._built_in(name)

    @classmethod
    def from_toml(cls, text: str, name: str = "custom", header: Header | None = None) -> Self:
        """A chain from the text of its file. Only `extends = "auto"` needs the scan's `header`.

        The file lists its `gadgets`, or `extends` a built-in chain with the keys of `with_gadgets`.
        A table under a gadget's name sets its parameters.
        """
        expect("text", text, str, "the content of a chain file, such as path.read_text()")
        content = parse_toml(text, f"chain {name!r}")
        with _blamed(name):
            for table, values in content.items() if not content.keys() & {"gadgets", "extends"} else ():
                if isinstance(values, dict) and (below := _misplaced(table, values)):
                    raise InputError(
                        f"{min(below)!r} stands below [{table:.40}], so it counts as a parameter; "
                        "move it above the first table"
                    )
            if "gadgets" in content or not isinstance(base := content.get("extends"), str):
                return cls._from_list(content, name)
            return cls.named(base, header)._extended(content, name)

    def with_gadgets(
        self,
        *,
        add: Gadgets = (),
        before: Mapping[str, Gadgets] | None = None,
        after: Mapping[str, Gadgets] | None = None,
        replace: Mapping[str, Gadgets] | None = None,
        remove: Gadgets = (),
    ) -> Self:
        """A copy with other gadgets, as in `Chain.named("smart").with_gadgets(after={"track": MyFilter})`.

        `before`, `after` and `replace` map a step of this chain to one gadget or a list, and "solver" names
        whichever step makes the images. `add` puts each gadget at the end of its own stage. A gadget is an
        installed one's name, or a class: `MyFilter` becomes the step `my_filter`.
        """
        places = {"before": before or {}, "after": after or {}, "replace": replace or {}}
        for key, value in places.items():
            expect(key, value, Mapping, 'a dict from steps to gadgets, such as {"track": MyGadget}')
        with _blamed(self.name):
            return self._rebuilt(edited(self.steps, {"add": add, "remove": remove, **places}), {})

    def with_twelve_bits(self) -> Self:
        """A copy whose images are 12-bit integers."""
        if any(step.name == "twelve_bit" for step in self.steps):
            return self
        return self.with_gadgets(add="twelve_bit")

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """A copy changed by `{"gadget.parameter": value}`. Values may be text, as on a command line."""
        expect_settings(settings)
        gadgets = {step.name: step.gadget for step in self.steps}
        tables: dict[str, dict[str, Any]] = {}
        for key, value in settings.items():
            name, _, parameter = key.partition(".")
            if not parameter:
                raise InputError(f"the setting {key[:80]!r} must be written gadget.parameter=value")
            if name not in gadgets:
                raise InputError(f"chain {self.name!r}: {unknown('gadget', name, gadgets)}")
            tables.setdefault(name, {})[parameter] = from_text(gadgets[name], parameter, value)
        return self._rebuilt([*gadgets.items()], tables)

    def file_names(self) -> list[str]:
        """The files that parameters called `file` or `*_file` name."""
        return [value for step in self.steps for key, value in step.params if value and names_file(key)]

    @classmethod
    def _built_in(cls, name: str) -> Self:
        """Only these may extend the bases, whose files start with an underscore."""
        content = parse_toml(decode_text((_FOLDER / f"{name}.toml").read_bytes()), f"chain {name!r}")
        if "extends" in content:
            return cls._built_in(content["extends"])._extended(content, name)
        return cls._from_list(content, name)

    @classmethod
    def _from_list(cls, content: dict[str, Any], name: str) -> Self:
        names = content.pop("gadgets", None)
        if not (isinstance(names, list) and names and all(isinstance(item, str) for item in names)):
            raise InputError(
                'it needs a list of names, as in gadgets = ["assemble", "gridding"], '
                'or at its top a chain to change, as in extends = "smart"'
            )
        if mixed := content.keys() & {"extends", *EDITS} - {*names}:
            raise InputError(f"{min(mixed)!r} does not go with 'gadgets'; list them all, or use 'extends'")
        chain = cls(name, str(content.pop("description", "")), ())
        return chain._rebuilt(entries_of(names, "gadgets"), content, ("description", "gadgets"))

    def _extended(self, content: dict[str, Any], name: str) -> Self:
        del content["extends"]
        chain = type(self)(name, str(content.pop("description", self.description)), self.steps)
        edits = {key: content.pop(key) for key in EDITS if key in content}
        return chain._rebuilt(edited(self.steps, edits), content, ("description", "extends", *EDITS))

    def _rebuilt(self, entries: list[Entry], tables: Mapping[str, Any], keys: tuple[str, ...] = ()) -> Self:
        """With these gadgets, and `tables` over their parameters. A mistyped table may mean one of `keys`."""
        given = {(step.name, step.gadget): step.given for step in self.steps}
        check_order(entries)
        names = [name for name, _ in entries]
        for key, table in tables.items():
            if key not in names:
                raise unknown("key", key, [*keys, *names])
            if not isinstance(table, dict):
                raise InputError(f"the parameters of {key!r} must be a table: write [{key}] above them")
        steps = (make_step(*entry, given.get(entry, {}) | tables.get(entry[0], {})) for entry in entries)
        return dataclasses.replace(self, steps=tuple(staged(steps)))


def names_file(parameter: str) -> bool:
    return parameter == "file" or parameter.endswith("_file")


def chain_names() -> list[str]:
    names = (path.name for path in _FOLDER.iterdir())
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml") and name[0] != "_")


@contextmanager
def _blamed(chain: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"chain {chain!r}: {error}") from None


def _misplaced(table: str, values: dict[str, Any]) -> set[str]:
    """The chain's own keys that were typed below a gadget's table, and so fell into it."""
    edits = {key for key in ("after", "before", "replace") if isinstance(values.get(key), dict)}
    return (
        set() if table in ("after", "before", "replace") else edits | values.keys() & {"gadgets", "extends"}
    )
