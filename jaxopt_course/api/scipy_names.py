"""The names of SciPy's methods, for each entry point that has none of the same name."""

from jaxopt_course.core.settings import spelling_of


def _each(names: str, value: str | None) -> dict[str, str | None]:
    return dict.fromkeys(names.split(), value)


# These select a method that does the same job, or with None the default.
SELECTED = {
    "minimize": _each("slsqp trust-constr", None),
    "minimize_scalar": _each("bounded", None),
    "least_squares": _each("trf dogbox", None),
    "root": {
        **_each("hybr", None),
        **_each("bisect", "bisection"),
        **_each("brentq brenth ridder toms748", "brent"),
        **_each("broyden1 broyden2", "broyden"),
    },
    "linprog": {
        **_each("highs", None),
        **_each("highs-ds revised-simplex", "simplex"),
        **_each("highs-ipm", "interior-point"),
    },
    "minimize_global": {**_each("dual-annealing", "annealing"), **_each("brute", "grid")},
}
# The nearest thing to each of these works in another way, so an error names it.
NEAREST = {
    "minimize": {
        **_each("cobyla cobyqa", "'interior-point'"),
        **_each("trust-exact dogleg", "'newton'"),
        **_each("trust-ncg trust-krylov", "'newton-cg'"),
        **_each("tnc", "'l-bfgs-b'"),
        **_each("powell", "'nelder-mead'"),
    },
    "root": {
        **_each("lm", "'dogleg', or least_squares"),
        **_each("krylov halley", "'newton'"),
        **_each("diagbroyden df-sane", "'broyden'"),
        **_each("anderson linearmixing excitingmixing", "fixed_point on x + fun(x)"),
    },
    "fixed_point": _each("del2", "'anderson'"),
    "minimize_global": {
        **_each("shgo direct", "'coverings'"),
        **_each("basinhopping", "'annealing'"),
    },
}


def own_name(name: str, entry_point: str) -> str | None:
    """This library's name for the method, or None for the default. Other names stay as they are."""
    spelling = spelling_of(name)
    if nearest := NEAREST.get(entry_point, {}).get(spelling):
        raise ValueError(f"There is no `method` {name!r}. In its place, use {nearest}.")
    return SELECTED.get(entry_point, {}).get(spelling, name)
