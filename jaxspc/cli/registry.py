"""The charts and processes that the command knows: those that their packages export.

A class is named by its own name in lower case with hyphens, so a new one needs no entry here.
"""

import re
from types import ModuleType
from typing import TypeVar

from jaxspc import charts, processes
from jaxspc.core import Model

ModelT = TypeVar("ModelT", bound=Model)

_SHORT_NAMES = {
    "adaptive-cusum": "adaptive",
    "dual-cusum": "dual",
    "crosier-cusum": "crosier",
    "risk-adjusted-cusum": "risk-adjusted",
    "student-t": "t",
    "sample-variance": "variance",
    "multivariate-normal": "mvnormal",
    "mean-and-variance": "mean-variance",
}
# Without --chart, the first chart that has a field for every flag given is the one meant. Scripts
# rely on this order, so any other chart comes after these.
_PRECEDENCE = (
    "cusum", "ewma", "shewhart", "shewhart-cusum", "adaptive", "dual", "crosier",
    "shiryaev-roberts", "adaptive-ewma", "log-ewma", "shewhart-band", "ewma-band", "power-ewma",
    "cusum-pair", "individuals", "mewma", "mcusum", "hotelling", "risk-adjusted",
)  # fmt: skip


def command_name(kind: type) -> str:
    """Return the name of a class on the command line."""
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", kind.__name__).lower()
    return _SHORT_NAMES.get(name, name)


def exported(package: ModuleType, base: type[ModelT]) -> dict[str, type[ModelT]]:
    """Return the package's subclasses of `base` that have fields and hold no other model."""
    return {
        command_name(kind): kind
        for kind in (getattr(package, name) for name in package.__all__)
        if isinstance(kind, type) and issubclass(kind, base) and kind.domains and not kind.parts
    }


def _takes_a_list(kind: type[Model]) -> bool:
    return any(domain.axes for domain in kind.domains.values())


_charts = exported(charts, charts.Chart)
_processes = exported(processes, processes.Process)

CHARTS = {name: _charts[name] for name in _PRECEDENCE} | _charts
PROCESSES = {name: kind for name, kind in _processes.items() if not _takes_a_list(kind)}
LIST_PROCESSES = {name: kind for name, kind in _processes.items() if _takes_a_list(kind)}
