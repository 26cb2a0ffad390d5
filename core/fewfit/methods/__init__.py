"""The registry. To add a method, write its file with a `METHOD` in it, and list it here."""

from collections.abc import Mapping
from types import MappingProxyType

from fewfit.methods import (
    alt_min,
    alt_min_gd,
    anil,
    auto,
    burer_monteiro,
    lsq_pinv,
    meta_sp,
    meta_sp_ml,
    mom,
    mom2,
    nuclear_norm,
    random_b,
)
from fewfit.methods.method import Method

_MODULES = (
    auto,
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
