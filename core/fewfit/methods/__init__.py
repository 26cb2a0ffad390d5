"""The registry. To add a method, write its file with a `METHOD` in it, and list it here."""

from collections.abc import Mapping
from types import MappingProxyType

from fewfit.methods import meta_sp
from fewfit.methods.method import Method

_MODULES = (meta_sp,)

METHODS: Mapping[str, Method] = MappingProxyType(
    {module.METHOD.name: module.METHOD for module in _MODULES}
)
