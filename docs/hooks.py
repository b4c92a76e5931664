"""MkDocs hooks: the README, the notebooks and each public module become pages of the manual."""

import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from jaxlik import plugins, toolkit

DOCS = Path(__file__).resolve().parent
NOTEBOOKS = sorted(DOCS.parent.glob("notebooks/*.ipynb"))


class DoctestSections(griffe.Extension):
    """Griffe shows a section as code only under the heading "Examples"."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def public_modules() -> list[ModuleType]:
    """The documented packages, and each part of the toolkit that has an `__all__`."""
    parts = [f"toolkit.{each.name}" for each in pkgutil.iter_modules(toolkit.__path__)]
    built_in = [f"plugins.{each.name}" for each in pkgutil.iter_modules(plugins.__path__)]
    names = [f"jaxlik.{name}" for name in (*built_in, "plots", "tables", "toolkit", *parts, "cli")]
    modules = map(importlib.import_module, ["jaxlik", *names])
    return [module for module in modules if hasattr(module, "__all__")]


def on_config(config: MkDocsConfig) -> None:
    """Fill the sections that `nav` leaves empty."""
    generated = {
        "Notebooks": [f"notebooks/{notebook.stem}.md" for notebook in NOTEBOOKS],
        "Python API": [f"reference/{module.__name__}.md" for module in public_modules()],
    }

    def filled(entry: Any) -> Any:
        if isinstance(entry, str):
            return entry
        ((title, pages),) = entry.items()
        return {title: [filled(page) for page in pages] or generated[title]}

    config.nav = [filled(entry) for entry in config.nav or []]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": _from_root("README.md"), "contributing.md": _from_root("CONTRIBUTING.md")}
    for notebook in NOTEBOOKS:
        pages[f"notebooks/{notebook.stem}.md"] = _notebook(notebook)
    described: set[str] = set()
    for module in public_modules():
        pages[f"reference/{module.__name__}.md"] = _reference(module, described)
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """A link out of docs/ works in the repository; here it leads to the page made of its target."""
    markdown = markdown.replace("](../CONTRIBUTING.md", "](contributing.md")
    markdown = markdown.replace("](../notebooks)", f"](../notebooks/{NOTEBOOKS[0].name})")
    markdown = re.sub(r"\]\(\.\./(notebooks/[^)]*)\.ipynb\)", r"](\1.md)", markdown)
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]*\)", r"\1", markdown)  # no page: plain text


def _from_root(name: str) -> str:
    """A file of the folder above, with its links as they would be from docs/."""
    text = (DOCS.parent / name).read_text(encoding="utf-8")
    return re.sub(r"\]\((?!https?:|#)", "](../", text).replace("](../docs/", "](")


def _notebook(path: Path) -> str:
    """The notebook's text, code and stored outputs."""
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if picture := "".join(data.get("image/png", "")).strip():
                parts.append(f"![The cell's figure](data:image/png;base64,{picture})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain'])}\n```")
    return "\n\n".join([*parts, f"To run this yourself, open `notebooks/{path.name}` in a clone."])


def _reference(module: ModuleType, described: set[str]) -> str:
    """The module's page. What an earlier page has `described` gets a link to it."""
    entries, others = [], []
    for name in module.__all__:
        value = getattr(module, name)
        if not (inspect.isclass(value) or inspect.isfunction(value)):
            others.append(f"`{name}`")
        # By the place of its definition: `jaxlik.check` is both a function and a package.
        elif (path := f"{value.__module__}.{value.__name__}") in described:
            others.append(f"[`{name}`][{path}]")
        else:
            described.add(path)
            entries.append(f"::: {path}\n    options: {{heading: {name}, toc_label: {name}}}")
    listed = [f"Beside what is described below, it has {', '.join(others)}."] if others else []
    return "\n\n".join([f"# {module.__name__}", module.__doc__ or "", *listed, *entries])
