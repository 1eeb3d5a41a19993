"""The public names load lazily, so nothing else would notice a broken one."""

import ast
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

PACKAGES = ["", ".files", ".layouts", ".models", ".plots", ".runtime", ".spectrum", ".vns"]


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_loads_and_is_documented(package):
    module = import_module(f"quiesce{package}")
    for name in module.__all__:
        item = getattr(module, name)
        assert not callable(item) or item.__doc__, name


@pytest.mark.parametrize("package", ["", ".plots"])
def test_type_checkers_see_the_lazy_names(package):
    module = import_module(f"quiesce{package}")
    nodes = ast.walk(ast.parse(inspect.getsource(module)))
    imported = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    assert set(module.__all__) <= imported


@pytest.mark.parametrize("package", PACKAGES)
def test_the_manual_lists_every_public_name(package):
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    names = set(import_module(f"quiesce{package}").__all__) - {"__version__"}
    assert names <= set(re.findall(r"`(\w+)", page))
