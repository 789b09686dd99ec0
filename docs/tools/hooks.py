"""MkDocs hooks that turn pages written for GitHub into a site that needs no network."""

import html
import json
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel
from pymdownx.slugs import slugify

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
LINK = re.compile(r"(?<=\]\()[^):#\s]+(?=[)#])")
CODE = re.compile(r"(^```.*?^```|`[^`\n]*`)", re.DOTALL | re.MULTILINE)
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
EXAMPLES = ("two_echoes", "own_solver", "with_sigpy")

# Each word is a pattern for pages under docs. A page stands where it is first matched.
MENU = {
    "Start": "install glossary",
    "Guides": "guides/own-data guides/my-scanner guides/beside-a-scanner guides/*",
    "Methods": "methods conventions methods/gridding methods/operator methods/smart methods/trajectory "
    "methods/first-maps methods/tracking methods/water-fat methods/r2star methods/ute methods/cartesian "
    "methods/multiband methods/consistency methods/motion methods/*",
    "Python": "python",
    "Files": "client formats formats/*",
    "Server": "console feed limits dask performance",
    "Simulation": "virtual-scanner testing",
    "Reference": "reference/commands chains reference/* api protocol zeromq mrd-fields architecture *",
}


def on_config(config):
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")  # GitHub's anchors.
    config.nav, placed = [{"Home": "index.md"}], set()
    for title, patterns in MENU.items():
        found = [page for pattern in patterns.split() for page in sorted(DOCS.glob(f"{pattern}.md"))]
        pages = [page.relative_to(DOCS).as_posix() for page in dict.fromkeys(found) if page not in placed]
        placed.update(found)
        if title == "Python":
            pages += [f"source/examples/{name}.py.md" for name in EXAMPLES]
        if pages:
            config.nav.append({title: pages})


def on_files(files, config):
    """Add the README as the home page, and a page for each source file that the docs link to."""
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    sources = {ROOT / f"examples/{name}.py" for name in EXAMPLES}
    for page in (Path(file.abs_src_path) for file in files.documentation_pages()):
        links = LINK.findall(CODE.sub("", page.read_text(encoding="utf-8")))
        sources.update((page.parent / link).resolve() for link in links)
    for source in sorted(sources):
        if source.exists() and (uri := _uri(source)).startswith("source/"):
            example = source.parent.name == "examples" and source.stem in EXAMPLES
            text = _example(source) if example else _listing(source)
            files.append(File.generated(config, uri, content=text, inclusion=InclusionLevel.NOT_IN_NAV))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("source/"):
        return markdown
    folder, here = Path(page.file.abs_src_path).parent, Path(page.file.src_uri).parent
    parts = CODE.split(re.sub(r"\A<!--.*-->\n", "", markdown))  # A comment would hide the title.
    parts[::2] = [
        LINK.sub(lambda link: os.path.relpath(_uri((folder / link[0]).resolve()), here), part)
        for part in parts[::2]
    ]
    return "".join(parts)


def on_page_content(content, page, **_):
    """Browsers draw MathML themselves, so equations need no script and no font."""

    def mathml(found):
        tag, latex = found[1], html.unescape(found[2])
        equation = convert(latex, display="block" if tag == "div" else "inline")
        equation = equation.replace("<mo>&#x0007C;</mo>", '<mo form="prefix" stretchy="false">|</mo>')
        if unknown := re.search(r"\\[A-Za-z]+", equation):
            raise PluginError(f"{page.file.src_uri}: {unknown[0]} cannot be drawn in {latex}")
        return f'<{tag} class="equation">{equation}</{tag}>'

    return EQUATION.sub(mathml, content)


def on_post_build(config):
    """A page opened from a file may not start a worker from another file, but may from its text."""
    site = Path(config.site_dir)
    (search,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = f"URL.createObjectURL(new Blob([{json.dumps(search.read_text(encoding='utf-8'))}]))"
    script = f"window.Worker = class extends Worker {{ constructor() {{ super({source}); }} }};"
    (site / "iframe-worker.js").write_text(script, encoding="utf-8")


def _uri(path: Path) -> str:
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(DOCS) and path.suffix not in ("", ".py"):
        return path.relative_to(DOCS).as_posix()
    return f"source/{path.relative_to(ROOT).as_posix().lstrip('.')}.md"


def _listing(source: Path) -> str:
    if source.is_dir():
        text = "\n".join(sorted(path.name for path in source.iterdir() if path.name != "__pycache__"))
    else:
        text = source.read_text(encoding="utf-8")
    name, language = source.relative_to(ROOT), source.suffix[1:] or "text"
    return f"---\nsearch: {{exclude: true}}\n---\n# `{name}`\n\n````{language}\n{text}\n````\n"


def _example(script: Path) -> str:
    """A script's `# %%` cells as prose and code, and then its picture."""
    _, *cells = re.split(r"(?m)^# %%(.*)\n", script.read_text(encoding="utf-8"))
    parts = [
        re.sub(r"(?m)^# ?", "", cell) if "markdown" in kind else f"```python\n{cell.strip()}\n```\n"
        for kind, cell in zip(cells[::2], cells[1::2], strict=True)
    ]
    picture = f"![What examples/{script.name} draws](../../images/{script.stem}.png)\n"
    return "\n".join([*parts, f"`python examples/{script.name}` draws this picture:\n", picture])
