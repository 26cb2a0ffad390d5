"""Keeps the modules of releases 0.1.0 and 0.2.0 importable, for programs and for pickles."""

from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# Each old module, and the modules that hold its names today. All are below `fewfit`.
MOVED = {
    "adapt": "model.adapt",
    "diagnostics": "inspection.diagnostics",
    "diagnostics.flexible": "validation.scores",
    "diagnostics.held_out": "validation.scores validation.calibration inspection.held_out",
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
    "fitting.flexible": "flexible.run",
    "likelihood": "linear.low_rank",
    "methods": "fitting.methods linear.problem",
    "methods.method": "linear.problem",
    "pipeline.answers": "pipeline.target",
    "model.flexible": "",
    **{
        f"model.flexible.{name}": ""
        for name in (
            *("adapt", "baseline", "covariance", "curves", "forest", "future", "posterior"),
            *("record", "response", "task"),
        )
    },
    "model.record": "model.model model.formats",
    "model.scaling": "model.prior",
    "scaling": "model.prior",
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

# Names that no module has today, and what stands in for each. Most occur only in pickles.
STAND_INS = {
    "adapt": "model.model:Model.adapt",
    "FlexibleTask": "model.adapt:AdaptedTask",
    **dict.fromkeys(("Rows", "Sites", "Cavity"), "model.formats:OldTuple"),
    **dict.fromkeys(
        (
            *("Baseline", "Covariance", "Flexible", "Forest", "Future", "Knots", "Logs"),
            *("Posterior", "Response", "TaskPosterior"),
        ),
        "model.formats:OldObject",
    ),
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

        def missing(name: str) -> Any:
            if f"{old}.{name}" in MOVED:
                return import_module(f"{module.__name__}.{name}")
            if old.startswith(("adapt", "model.flexible.")) and name in STAND_INS:
                return resolve_name(f"fewfit.{STAND_INS[name]}")
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = missing
