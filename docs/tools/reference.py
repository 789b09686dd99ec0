"""Writes docs/reference from the commands' help and the code's docstrings. `make docs` runs it."""

import ast
import inspect
import os
import re
import runpy
import textwrap
from collections.abc import Iterator
from enum import EnumType
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel

from client._cli import app as client_app
from client._judging import checks
from client._scanner.catalogue import load_preset, preset_names, preset_text, scanner_names
from client._scanner.preset import Preset
from reconserver._admission.limits import Limits
from reconserver._cli import app as server_app

DOCS = Path(__file__).resolve().parents[1]
FOLDER = DOCS / "reference"
NOTICE = "<!-- Written by docs/tools/reference.py. Change the code, then run `make docs`. -->"
_chains = runpy.run_path(str(DOCS / "chains.py"))
_table, _literal = _chains["_table"], _chains["_literal"]


def pages() -> dict[Path, str]:
    made = {"commands": _commands(), "presets": _presets(), "python": _python()}
    return {FOLDER / f"{name}.md": "\n".join([NOTICE, *parts]) for name, parts in made.items()}


def _commands() -> Iterator[str]:
    yield "# Commands\n\n`--help` prints the same for each command.\n"
    for program, app in (("reconclient", client_app), ("reconserver", server_app)):
        for name, command in typer.main.get_command(app).commands.items():
            yield f"## {program} {name}\n\n{_literal(inspect.cleandoc(command.help or ''))}\n"
            if rows := [_option(each) for each in command.params if not each.hidden]:
                yield _table(("Argument or option", "Default", "Meaning"), rows)
    yield "## Limits of a server\n"
    yield "`reconserver serve --limit KEY=VALUE` changes one; see [Limits](../limits.md).\n"
    yield _keys(Limits)


def _option(option: Any) -> tuple[str, str, str]:
    is_argument, kind = option.param_type_name == "argument", option.type_descriptor.annotation
    value = option.metavar or " / ".join(_choices(kind)) or option.name.upper()
    words = value if is_argument else ", ".join(option.opts) + ("" if option.is_flag else f" {value}")
    unset = option.default is None or option.default is False or callable(option.default)
    return (
        f"`{words}`",
        "" if unset else f"`{option.default}`",
        _literal(option.help or ""),
    )


def _choices(kind: Any) -> list[str]:
    if isinstance(kind, EnumType):
        return [member.value for member in kind]
    return list(map(str, get_args(kind))) if get_origin(kind) is Literal else []


def _presets() -> Iterator[str]:
    yield "# Presets\n\nA preset describes a scan of the [virtual scanner](../virtual-scanner.md).\n"
    yield "## Built-in presets\n\n`reconclient presets NAME` prints one in full, or a scanner.\n"
    yield _table(("Preset", "Scan", "Size and timing"), map(_preset, preset_names()))
    yield _table(("Scanner", "Is"), ((f"`{name}`", _first_comment(name)) for name in scanner_names()))
    yield "## Keys\n"
    yield "`--preset-set KEY=VALUE` overrides any key by its dotted name, such as `smart.offset_hz=180`."
    yield "A preset needs exactly one trajectory table, from `[rosette]` to `[epi_lines]`.\n"
    yield from _tables(Preset, "")
    yield "## Limits of --check\n"
    yield "`judged_as` chooses a row, and [Testing](../testing.md) defines the figures."
    yield "`smart` is `smart-live` if the scan reaches an activation, and otherwise `smart-static`.\n"
    rows = ((f"`{kind}`", _figures(limits)) for kind, limits in checks._LIMITS.items())
    yield _table(("Kind of study", "Limits"), rows)
    yield "A living subject's worst repetition must keep the limit of NRMSE, as `worst_nrmse`."
    yield f"Its field may jitter by {checks._LIVING_JITTER_HZ} Hz."
    yield f"Any motion records must keep {_figures(checks._MOTION_LIMITS)} along every axis.\n"


def _figures(limits: dict[str, float]) -> str:
    return ", ".join(f"`{name}` {limit:g}" for name, limit in limits.items())


def _preset(name: str) -> tuple[str, str, str]:
    preset = load_preset(name, {})
    size = (
        f"Matrix {preset.matrix}, FOV {preset.fov_mm:g} mm, slices {preset.slices}, coils {preset.coils}, "
        f"TR {preset.tr_ms:g} ms, TE {', '.join(f'{te:g}' for te in preset.te_ms)} ms"
    )
    return f"`{name}`", _first_comment(name), size


def _first_comment(name: str) -> str:
    lines = preset_text(name).splitlines()
    end = next(n for n, line in enumerate(lines) if not line.startswith("#"))
    return _literal(" ".join(line.lstrip("# ") for line in lines[:end]))


def _tables(model: type[BaseModel], prefix: str) -> Iterator[str]:
    yield _keys(model)
    for key, field in model.model_fields.items():
        if inner := _inner(field.annotation):
            yield f"### [{prefix}{key}]\n\n{_literal(inspect.cleandoc(inner.__doc__ or ''))}\n"
            yield from _tables(inner, f"{prefix}{key}.")


def _inner(annotation: Any) -> type[BaseModel] | None:
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type(BaseModel))), None)


def _keys(model: type[BaseModel]) -> str:
    notes = {}
    for kind in reversed(model.__mro__[: model.__mro__.index(BaseModel)]):
        for field, after in pairwise(_tree(kind).body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                notes[field.target.id] = " ".join(after.value.value.split())
    rows = []
    for key, field in model.model_fields.items():
        if _inner(field.annotation):
            continue
        unset = field.default_factory or field.default in (None, ())
        shown = ", ".join(map(str, field.default if isinstance(field.default, tuple) else [field.default]))
        default = "required" if field.is_required() else "" if unset else f"`{shown.lower()}`"
        choices = _choices(field.annotation)
        one_of = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
        rows.append((f"`{key}`", default, _literal(notes.get(key, "")) + one_of))
    return _table(("Key", "Default", "Meaning"), rows)


def _python() -> Iterator[str]:
    yield "# Python names\n"
    yield "These are the [public names](../api.md). [Python](../python.md) shows them in use.\n"
    for package in ("client", "gadgets", "gadgets.numerics"):
        module = import_module(package)
        yield f"## {package}\n"
        for name in sorted(module.__all__, key=str.lower):
            thing = inspect.unwrap(getattr(module, name))
            yield f"### {name}\n"
            if members := get_args(thing):
                yield f"Any of {', '.join(f'`{member.__name__}`' for member in members)}.\n"
                continue
            source = os.path.relpath(inspect.getsourcefile(thing), FOLDER)
            yield from _describe(_tree(thing))
            yield f"[Source]({source})\n"


def _tree(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _describe(node: Any, owner: str = "") -> Iterator[str]:
    """A definition's signature and docstring, and then those of its public methods."""
    is_class, text = isinstance(node, ast.ClassDef), ast.get_docstring(node) or ""
    yield f"```python\n{_class(node) if is_class else _signature(node, owner + node.name)}\n```\n"
    yield from map(_paragraph, filter(None, text.split("\n\n")))
    for member in node.body if is_class else ():
        if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
            yield from _describe(member, f"{node.name}.")


def _class(node: ast.ClassDef) -> str:
    bases = f"({', '.join(map(ast.unparse, node.bases))})" if node.bases else ""
    lines = [ast.unparse(each) for each in node.body if isinstance(each, ast.AnnAssign | ast.Assign)]
    lines += [_signature(each, "__init__") for each in node.body if getattr(each, "name", "") == "__init__"]
    body = "\n".join(line for line in lines if not re.match(r"_(?!_init__)", line))
    return f"class {node.name}{bases}" + (f":\n{textwrap.indent(body, '    ')}" if body else "")


def _signature(node: ast.FunctionDef, name: str) -> str:
    returns = f" -> {ast.unparse(node.returns)}" if node.returns and name != "__init__" else ""
    if any(ast.unparse(mark).endswith("property") for mark in node.decorator_list):
        return name + returns.replace(" ->", ":")
    arguments = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(node.args))
    if len(line := f"{name}({arguments}){returns}") <= 90:
        return line
    between = r", (?![^\[(]*[\])])"  # Commas outside brackets.
    return f"{name}(\n    " + re.sub(between, ",\n    ", arguments) + f",\n){returns}"


def _paragraph(text: str) -> str:
    """Prose stays prose and named arguments become a list. What is laid out with spaces keeps its layout."""
    title, _, rest = text.partition("\n")
    if title in ("Args:", "Attributes:"):
        items = [item.partition(": ") for item in re.split(r"\n(?=\S)", textwrap.dedent(rest))]
        return "".join(f"- `{name}`: {_literal(' '.join(meaning.split()))}\n" for name, _, meaning in items)
    return f"```text\n{textwrap.dedent(text)}\n```\n" if "  " in text else _literal(text) + "\n"


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
