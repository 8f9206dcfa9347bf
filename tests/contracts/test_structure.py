"""Imports run one way, and what a pickle holds keeps its names."""

import ast
import io
import json
import pickle
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from skdid._interface import Fitted, Specification
from skdid.inference._covariances.kernels import Kernel
from tests.contracts.stored_fits import make_fits
from tests.samples import ROOT

#: A part imports only from earlier layers, and from itself.
LAYERS = [
    ["exceptions"],
    ["_utils"],
    ["_interface"],
    ["_linalg", "datasets"],
    ["_data"],
    ["_learning"],
    ["inference"],
    ["_core"],
    ["did", "iv", "panel", "treatment"],
    ["metrics"],
    ["model_selection"],
    ["reporting"],
    ["__init__"],
]
DEPENDENCIES = {"joblib", "numpy", "pandas", "scipy", "sklearn"}
#: An attribute that only some versions of scikit-learn give a ColumnTransformer.
THEIRS = {"force_int_remainder_cols"}
STORED = ROOT / "tests" / "reference" / "stored_names.json"


def imports(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    # The interface names types of every layer, in a block that only a type checker runs.
    for node in tree.body if path.name == "_interface.py" else ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module == "skdid":
            yield from (f"skdid.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way_and_need_only_the_dependencies():
    depth = {part: number for number, layer in enumerate(LAYERS) for part in layer}
    faults = []
    for path in (ROOT / "skdid").rglob("*.py"):
        own = path.relative_to(ROOT / "skdid").parts[0].removesuffix(".py")
        for module in imports(path):
            package, part, *_ = [*module.split("."), ""]
            if package == "skdid":
                allowed = part == own or depth[part] < depth[own]
            else:
                known = package in DEPENDENCIES | sys.stdlib_module_names or module == "tqdm.auto"
                allowed = known and "._" not in module
            faults += [] if allowed else [f"{path.name}: {module}"]
    assert faults == []


def test_ruff_allows_only_the_private_members_that_are_declared():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["ruff"]["lint"]
    declared = {
        name for kind in (Specification, Fitted) for name in (*vars(kind), *kind.__annotations__)
    }
    of_kernels = {"_mend", "_neighbourhood", "_too_wide"}
    assert of_kernels <= {*vars(Kernel), *Kernel.__annotations__}
    of_typing = {"_abc_impl", "_is_protocol", "_is_runtime_protocol"}
    private = {name for name in declared if name[0] == "_" and name[1] != "_"} - of_typing
    assert set(settings["flake8-self"]["extend-ignore-names"]) == private | of_kernels


def is_compressed(node):
    """Recognise several assignments in one statement, and text or a list times a condition."""
    if isinstance(node, ast.Assign):
        return isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    is_text = isinstance(getattr(node.left, "value", None), str)
    is_sequence = is_text or isinstance(node.left, ast.List | ast.Tuple | ast.JoinedStr)
    return is_sequence and (
        isinstance(node.right, ast.Compare) or ast.unparse(node.right).startswith(("bool(", "not "))
    )


@pytest.mark.parametrize("code", ["a, b = 1, 2", "'s' * (n > 1)", "[a] * bool(b)"])
def test_compressed_code_is_recognised(code):
    assert any(map(is_compressed, ast.walk(ast.parse(code))))


def test_a_statement_says_one_thing():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in (ROOT / "skdid").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if is_compressed(node)
    ]
    assert found == []


def test_ci_tries_the_oldest_versions_that_are_declared():
    """The extras for developers have lower bounds too, but CI installs their newest versions."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / ".ci" / "oldest.txt").read_text().splitlines()
    pinned = dict(line.split("==") for line in lines if not line.startswith("#"))
    extras = {"": project["dependencies"], **project["optional-dependencies"]}
    for extra, requirements in extras.items():
        for wanted in (Requirement(x) for x in requirements if not x.startswith("skdid")):
            (bound,) = (x.version for x in wanted.specifier if x.operator == ">=")
            if extra not in ("test", "docs", "bench"):
                assert Version(pinned[wanted.name]) == Version(bound), wanted


def stored_names():
    """List skdid's classes in the pickles of many fits, each with its attributes."""
    found = {}

    class Recorder(pickle.Pickler):
        def persistent_id(self, value):
            if type(value).__module__.startswith("skdid") and not hasattr(value, "__wrapped__"):
                name = f"{type(value).__module__}.{type(value).__name__}"
                found[name] = sorted({*found.get(name, ()), *vars(value)} - THEIRS)

    Recorder(io.BytesIO()).dump(make_fits())
    return dict(sorted(found.items()))


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SkdidWarning")
def test_stored_classes_and_attributes_keep_their_names():
    """Released pickles need these. docs/architecture.md says how to change one."""
    assert stored_names() == json.loads(STORED.read_text())
