"""Keeps the modules of releases 0.1.0 and 0.2.0 importable, for programs and for pickles."""

from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and the modules that hold its names today. All are below `fewfit`.
MOVED = {
    "adapt": "model.adapt",
    "diagnostics": "inspection.diagnostics",
    "diagnostics.flexible": "inspection.diagnostics",
    "diagnostics.held_out": "inspection.held_out",
    "evaluation": "inspection.evaluation",
    "evaluation.scores": "inspection.evaluation",
    "explanation": "inspection.explanation",
    "explanation.records": "inspection.records",
    "features.dates": "features.moments features.date_formats",
    "features.errors": "features.spelling",
    "features.levels": "features.feature",
    "features.terms": "",
    "features.terms.date": "features.encodings",
    "features.terms.gap": "features.encodings",
    "features.terms.level": "features.encodings",
    "features.terms.number": "features.encodings",
    "features.terms.term": "features.encodings",
    "methods": "fitting.methods linear.problem",
    "methods.method": "linear.problem",
    "pipeline.answers": "pipeline.target",
    "scaling": "model.scaling",
    "cluster.held": "cluster.on_workers",
    "explanation.axes": "inspection.axes",
    "features.rows": "features.columns",
    "features.values": "features.columns",
    "passes.moments": "passes.columns",
    "passes.scaling": "passes.columns",
    "selection": "",
    "selection.error_sizes": "validation.rivals",
    "sklearn.table": "sklearn.regressor",
    "solving": "linear.problem",
    "solving.method": "linear.problem",
    **{f"methods.{name}": f"linear.{name}" for name in ("auto", "meta_sp", "meta_sp_ml")},
    "methods.flexible": "flexible.method",
    "methods.baselines": "",
    **{
        f"methods.baselines.{name}": f"linear.baselines.{name}"
        for name in (
            *("alt_min", "alt_min_gd", "anil", "burer_monteiro", "lsq_pinv"),
            *("mom", "mom2", "nuclear_norm", "random_b"),
        )
    },
}


class OldModules:
    """A finder and loader for `sys.meta_path`. An old module looks each name up in its heirs."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "fewfit" or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` fills."""

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("fewfit.")
        for heir in reversed(MOVED[old].split()):
            names = vars(import_module(f"fewfit.{heir}")).items()
            vars(module).update((name, value) for name, value in names if not name.startswith("__"))

        def submodule(name: str) -> Any:
            if f"{old}.{name}" not in MOVED:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return import_module(f"{module.__name__}.{name}")

        vars(module)["__getattr__"] = submodule
