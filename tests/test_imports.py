"""Imports point downward, so that the layout shows the design."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import quiesce.methods

ROOT = Path(quiesce.__file__).parent
# From the top. A package may import those after it. docs/architecture.md says what each is for.
ORDER = """
    __main__ __init__ cli plots bench mapomatic transpiler runtime extrapolation spectrum models
    estimator checkpoints workflow files results methods reduction learning execution storage
    simulation planning layouts vns fitting noise codec circuits device terms errors _core
""".split()  # noqa: SIM905
MOST_LOOSE_MODULES = 12


def imported(source, *, lazily=True):
    """The package's modules that `source` names, inside functions too if `lazily`."""
    tree = ast.parse(source)
    for node in ast.walk(tree) if lazily else tree.body:
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would hide the direction"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in (name for name in names if name.startswith("quiesce.")):
            yield name.removeprefix("quiesce.").replace("__version__", "_core")


def upward(package, source):
    below = ORDER[ORDER.index(package) :]
    return [name for name in imported(source) if name.split(".")[0] not in below]


@pytest.fixture(scope="module")
def sources():
    paths = ROOT.rglob("*.py")
    return {".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text() for p in paths}


def test_the_check_sees_an_import_that_points_up():
    assert upward("noise", "def late():\n    from quiesce.methods import zne") == ["methods.zne"]
    assert upward("noise", "from quiesce import Estimator") == ["Estimator"]
    assert not upward("noise", "import quiesce.circuits.layered")


def test_no_import_points_up(sources):
    found = {module: upward(module.split(".")[0], source) for module, source in sources.items()}
    assert not {module: names for module, names in found.items() if names}


def test_no_modules_import_each_other(sources):
    def home(name):
        return next((n for n in (name, name.rpartition(".")[0]) if n in sources), None)

    graph = {
        module: {home(name) for name in imported(source, lazily=False)} - {None, module}
        for module, source in sources.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(sources)


def test_a_method_touches_no_back_end(sources):
    """It may count bases as the measurement plan will, and no more."""
    for module in (module for module in sources if module.startswith("methods.")):
        for name in imported(sources[module]):
            barred = name.startswith(("simulation", "storage", "execution"))
            assert not barred or name.startswith("execution.measurements"), (
                f"{module} imports {name}"
            )


def test_the_workflow_knows_no_method_by_name(sources):
    """Only the frozen readers of old files may."""
    names = set(quiesce.methods.NAMES)
    for module, source in sources.items():
        if module.startswith(
            ("estimator", "checkpoints", "workflow", "results", "execution", "simulation")
        ):
            constants = {n.value for n in ast.walk(ast.parse(source)) if type(n) is ast.Constant}
            reads_old_files = "format1" in module or module == "results.old_designs"
            assert reads_old_files or not names & constants, module


def test_only_the_store_knows_of_old_checkpoints(sources):
    users = [m for m, s in sources.items() if any("format1" in name for name in imported(s))]
    assert [module for module in users if "format1" not in module] == ["checkpoints.store"]


def test_few_modules_lie_loose():
    assert len(list(ROOT.glob("*.py"))) <= MOST_LOOSE_MODULES
