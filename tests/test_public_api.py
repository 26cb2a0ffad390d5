"""The source uses no private part of Python or of a dependency, which any release may change."""

import ast
import importlib
import inspect
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PATHS = [path for top in ("core", "service") for path in sorted((ROOT / top).rglob("*.py"))]
NAMED_TUPLE = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
DOCUMENTED = NAMED_TUPLE | {"_exit", "_mapping", "_missing_", "_repr_html_"}
# Modules of the standard library that its manual leaves out, though their names look public.
UNDOCUMENTED = re.compile(
    r"multiprocessing\.(forkserver|popen_\w+|reduction|resource_tracker|util)"
)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in DOCUMENTED


def foreign_names(sources):
    """Private attributes that these sources use and never define, and their private imports."""
    defined, used, imported = set(), set(), set()
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        match node:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                defined.add(name)
            case ast.Name(name, ast.Store()) | ast.Attribute(ast.Name("self"), name, ast.Store()):
                defined.add(name)
            case ast.Attribute(_, name):
                used.add(name)
            case ast.Call(ast.Name("getattr" | "setattr"), [_, ast.Constant(str(name)), *_]):
                used.add(name)
            case ast.Import(names):
                imported |= {alias.name for alias in names}
            case ast.ImportFrom(str(module), names):
                imported |= {f"{module}.{alias.name}" for alias in names}
    return set(filter(is_private, used - defined)) | {
        name
        for name in imported
        if not name.startswith("fewfit")
        and (UNDOCUMENTED.match(name) or any(map(is_private, name.split("."))))
    }


def test_no_private_name_of_another_package_is_used():
    assert foreign_names(path.read_text() for path in PATHS) == set()


def test_the_search_finds_each_kind_of_use():
    source = "import a._b\nfrom multiprocessing import util\nx._c(getattr(x, '_d'))\n_e = x._e"
    assert foreign_names([source]) == {"a._b", "multiprocessing.util", "_c", "_d"}


def test_no_private_method_of_another_package_is_overridden():
    overridden = set()
    for path in PATHS:
        if not re.search(r"^class \w+\(", path.read_text(), re.MULTILINE):
            continue
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])
        module = importlib.import_module(name.removesuffix(".__init__"))
        for _, own in inspect.getmembers(module, inspect.isclass):
            bases = [base for base in own.__mro__ if not base.__module__.startswith("fewfit")]
            overridden |= {
                f"{own.__name__}.{method}"
                for method, value in vars(own).items()
                if is_private(method)
                and getattr(value, "__module__", None) == module.__name__
                and any(method in vars(base) for base in bases)
            }
    assert overridden == set()
