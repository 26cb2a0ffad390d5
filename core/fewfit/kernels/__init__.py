"""Compiled loops over the rows of one partition. Each is tested against a plain formula.

A module here loads on first use, as in `kernels.products.predict(...)`. So a process that only
adapts and predicts never imports numba.
"""

import pkgutil
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from fewfit.errors import NotInstalledError

if TYPE_CHECKING:
    from fewfit.kernels import blocks as blocks
    from fewfit.kernels import columns as columns
    from fewfit.kernels import factored as factored
    from fewfit.kernels import low_rank as low_rank
    from fewfit.kernels import marginal as marginal
    from fewfit.kernels import pairs as pairs
    from fewfit.kernels import products as products
else:

    def __getattr__(name: str) -> ModuleType:
        if name not in _modules():
            raise AttributeError(name)
        return _load(name)


def _modules() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__)]


def _load(name: str) -> ModuleType:
    try:
        return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        raise NotInstalledError(
            f"Fitting needs {error.name}, which fewfit-lite leaves out. Install fewfit in its "
            "place, or fit on a service through the client."
        ) from error


def warm_up() -> None:
    """Load every kernel, compiling those not yet cached. It starts no thread, so fork is safe."""
    for name in _modules():
        _load(name)
