"""The public names load lazily, so nothing else would notice a broken one."""

import ast
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

PACKAGES = ["", ".files", ".layouts", ".models", ".plots", ".runtime", ".spectrum", ".vns"]
# Classes that a user meets only as what a public call returns.
RETURNED = [
    "extrapolation.Extrapolation",
    "results.result.Result",
    "results.result.Results",
    "results.variants.MeasuredVariant",
    "workflow.job.Job",
    "workflow.preview.Preview",
    "workflow.preview.Previews",
    "workflow.rehearsal.Rehearsal",
    "workflow.rehearsal.Trial",
]


def has_docstring(item):
    """A dataclass that has none is given its signature, which does not count."""
    text = item.__doc__ or ""
    return bool(text) and not (inspect.isclass(item) and text.startswith(f"{item.__name__}("))


def undocumented_members(cls):
    """Public methods without a docstring, and fields that the class's docstring does not name."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("quiesce")]
    described = set(re.findall(r"\w+", " ".join(base.__doc__ or "" for base in own)))
    fields = {name for base in own for name in inspect.get_annotations(base)}
    missing = fields - described
    for name in {name for base in own for name in vars(base)} - fields:
        members = [getattr(base, name) for base in own if name in vars(base)]
        is_code = inspect.isroutine(members[0]) or inspect.isdatadescriptor(members[0])
        if is_code and not any(map(has_docstring, members)):
            missing.add(name)
    return sorted(name for name in missing if not name.startswith("_"))


@pytest.mark.parametrize("package", [*PACKAGES, ".mapomatic", ".transpiler"])
def test_every_public_name_loads_and_is_documented(package):
    module = import_module(f"quiesce{package}")
    for name in set(module.__all__) - {"__version__"}:
        item = getattr(module, name)
        assert has_docstring(item), name
        if inspect.isclass(item):
            assert undocumented_members(item) == [], name


@pytest.mark.parametrize("path", RETURNED)
def test_what_calls_return_is_documented(path):
    module, _, name = path.rpartition(".")
    cls = getattr(import_module(f"quiesce.{module}"), name)
    assert has_docstring(cls)
    assert undocumented_members(cls) == []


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
