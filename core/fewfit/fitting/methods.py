"""The registry. To add a method, write its file with a `METHOD` in it, and list it here."""

from collections.abc import Mapping
from types import MappingProxyType

from fewfit.carried import Carried
from fewfit.flexible import method as flexible
from fewfit.linear import auto, meta_sp, meta_sp_ml
from fewfit.linear.baselines import (
    alt_min,
    alt_min_gd,
    anil,
    burer_monteiro,
    lsq_pinv,
    mom,
    mom2,
    nuclear_norm,
    random_b,
)
from fewfit.linear.problem import Method

_MODULES = (
    auto,
    flexible,
    meta_sp_ml,
    meta_sp,
    alt_min,
    alt_min_gd,
    burer_monteiro,
    mom,
    mom2,
    nuclear_norm,
    anil,
    random_b,
    lsq_pinv,
)

METHODS: Mapping[str, Method] = MappingProxyType(
    {module.METHOD.name: module.METHOD for module in _MODULES}
)


def methods_for(carried: Carried) -> list[str]:
    """The names of the methods that can use these carried columns."""
    return [
        name
        for name, method in METHODS.items()
        if (method.takes_sizes or not carried.size)
        and (method.takes_groups or not carried.n_groups)
    ]
