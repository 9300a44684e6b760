"""A result as flat, named columns."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_course.core.printing import all_names, flat
from jaxopt_course.core.status import Status

if TYPE_CHECKING:
    from jaxopt_course.core.result import Result

SCALARS = "fun", "success", "status", "nit", "nfev", "optimality"
SCALARS_BY_FAMILY = "reduced_chi_square", "r_squared", "aic", "bic", "violation", "lower_bound"


def columns(result: "Result") -> dict[str, Any]:
    """A batch with several axes is flattened. For a single solve, each column is one value."""
    axes = np.ndim(result.status)
    fields = {name: getattr(result, name) for name in SCALARS + SCALARS_BY_FAMILY}
    scalars = {name: np.array(v).ravel() for name, v in fields.items() if v is not None}
    scalars["status"] = np.array([status.name for status in sorted(Status)])[scalars["status"]]
    # A parameter may have the name of a field.
    names = [f"x.{name}" if name in scalars else name for name in all_names(result)]
    table = dict(zip(names, flat(result.x, axes).reshape(-1, len(names)).T, strict=True))
    if result.stderr is not None:
        errors = flat(result.stderr, axes).reshape(-1, len(names)).T
        table |= {f"stderr({name})": column for name, column in zip(names, errors, strict=True)}
    return {name: v if axes else v.item() for name, v in (table | scalars).items()}
