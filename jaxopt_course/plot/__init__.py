"""Pictures of solves, drawn with matplotlib. Each function takes the `ax` to draw on."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "`jc.plot` needs matplotlib. Install the `plot` extra, or run: pip install matplotlib"
    ) from error

from jaxopt_course.plot.attraction import basins
from jaxopt_course.plot.comparisons import compare
from jaxopt_course.plot.fits import fit
from jaxopt_course.plot.paths import animate, path
from jaxopt_course.plot.profiles import profile
from jaxopt_course.plot.rates import convergence
from jaxopt_course.plot.regions import contour
from jaxopt_course.plot.searches import search
from jaxopt_course.plot.surfaces import surface

__all__ = [
    "animate",
    "basins",
    "compare",
    "contour",
    "convergence",
    "fit",
    "path",
    "profile",
    "search",
    "surface",
]
