"""MkDocs hooks: the README becomes the home page, and each public module gets a reference page."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from types import ModuleType

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from jaxlik import plugins, toolkit

DOCS = Path(__file__).resolve().parent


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


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    # The README's links start from the folder above.
    home = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
    pages = {"index.md": home}
    described: set[str] = set()
    for module in public_modules():
        pages[f"reference/{module.__name__}.md"] = _reference(module, described)
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """A link to a file outside docs/ works in the repository, and is plain text on the site."""
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]*\)", r"\1", markdown)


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
