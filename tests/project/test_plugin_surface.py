"""Whatever a built-in plugin uses, an outside plugin can use: it is public and documented."""

import ast
import importlib
import runpy
from pathlib import Path
from types import ModuleType

import pytest

ROOT = Path(__file__).parents[2]
PUBLIC = {m.__name__: m for m in runpy.run_path(str(ROOT / "docs/hooks.py"))["public_modules"]()}


def names_used(source):
    """The (module, name) pairs that the source takes from jaxlik, by import or as an attribute."""
    nodes, modules = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            modules |= {each.asname or each.name: each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jaxlik"):
            for each in node.names:
                if _is_module(f"{node.module}.{each.name}"):
                    modules[each.asname or each.name] = f"{node.module}.{each.name}"
                else:
                    yield node.module, each.name
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            module = modules.get(node.value.id, "")
            if module.split(".")[0] == "jaxlik":
                yield module, node.attr


def _is_module(name):
    try:
        return isinstance(importlib.import_module(name), ModuleType)
    except ImportError:
        return False


def private_names(source, own_package):
    return sorted(
        f"{module}.{name}"
        for module, name in set(names_used(source))
        if not f"{module}.".startswith(f"{own_package}.")
        and name not in getattr(PUBLIC.get(module), "__all__", ())
    )


@pytest.mark.parametrize("plugin", [name for name in PUBLIC if name.startswith("jaxlik.plugins.")])
def test_a_built_in_plugin_uses_public_names_alone(plugin):
    files = Path(PUBLIC[plugin].__file__).parent.rglob("*.py")
    found = {file.name: private_names(file.read_text(encoding="utf-8"), plugin) for file in files}
    assert {name: used for name, used in found.items() if used} == {}


def test_a_private_name_is_noticed_however_it_is_reached():
    source = (
        "import jaxlik as jl; from jaxlik.toolkit import pooling, Result\n"
        "from jaxlik.toolkit.commands.output import show\n"
        "jl.Fit, jl.errors, pooling.pool, pooling._least_squares"
    )
    assert private_names(source, "outside") == [
        "jaxlik.errors",
        "jaxlik.toolkit.commands.output.show",
        "jaxlik.toolkit.pooling._least_squares",
    ]
