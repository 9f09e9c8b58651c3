"""Each module here that has a `FLOW` takes part: a script for a purchase, and its judge."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from ops.simulate.flow import Flow


@cache
def all_flows() -> dict[str, Flow]:
    modules = (import_module(f"{__name__}.{found.name}") for found in iter_modules(__path__))
    return {module.FLOW.name: module.FLOW for module in modules if hasattr(module, "FLOW")}
