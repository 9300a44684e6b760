"""Each name of a method of SciPy's selects a method here, or gets advice."""

import pytest
from scipy import optimize

import jaxopt_course as jc
from jaxopt_course.api import least_squares, minimize, minimize_scalar, programs, root
from jaxopt_course.api.recipes import read_method

NAMES = {
    "minimize": (minimize.METHODS, optimize._minimize.MINIMIZE_METHODS),
    "minimize_scalar": (minimize_scalar.METHODS, optimize._minimize.MINIMIZE_SCALAR_METHODS),
    "least_squares": (least_squares.METHODS, ["trf", "dogbox", "lm"]),
    "root": (root.METHODS, optimize._root.ROOT_METHODS + optimize._root_scalar.ROOT_SCALAR_METHODS),
    "linprog": (programs.LINEAR_METHODS, optimize._linprog.LINPROG_METHODS),
}


@pytest.mark.parametrize("entry_point", NAMES)
def test_no_name_is_unknown(entry_point):
    table, names = NAMES[entry_point]
    for name in names:
        try:
            method = read_method(name, table, entry_point)
        except ValueError as error:
            assert "In its place, use" in str(error)
        else:
            assert method is None or type(method) in table.values()


@pytest.mark.thorough
def test_the_names_of_its_defaults_select_the_default():
    assert jc.least_squares(lambda x: x - 2, 0.0, bounds=(0, 1), method="trf").x == 1
    assert jc.root(lambda x: x - 2, 0.0, method="hybr").x == 2
    assert jc.minimize_scalar(lambda x: (x - 2) ** 2, bounds=(0, 1), method="Bounded").x == 1
