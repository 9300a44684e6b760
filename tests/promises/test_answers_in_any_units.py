"""Every family, on problems with known answers that are posed in many ways.

The solves run in a process of their own, with the compiler's default settings.
"""

import functools
import json
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.known_answers.families import FAMILIES, Known
from benchmarks.known_answers.instances import POSES, posed
from benchmarks.known_answers.scoring import faults
from tests.harness import as_a_user

COUNT = 100
USUALLY = [("plain", "float32")]
# The poses in which a family's verdict or derivative is known to be at fault.
AT_FAULT = {
    ("constrained", "float32"): ("own scales", "offset in x"),
    ("penalised", "float32"): ("offset in x",),
    ("penalised", "float64"): ("offset in x",),
    ("projected", "float32"): ("own scales", "offset in x"),
    ("projected", "float64"): ("own scales", "offset in x"),
    ("kinks", "float32"): ("own scales", "offset in x", "far start"),
    ("root", "float32"): ("own scales", "offset in x", "zeros"),
    ("root", "float64"): ("offset in x", "zeros"),
    ("fixed-point", "float32"): ("own scales", "offset in x", "zeros"),
    ("fixed-point", "float64"): ("offset in x", "zeros"),
    ("linprog", "float32"): ("own scales",),
    ("linprog-interior", "float32"): ("own scales", "offset in x"),
    ("linprog-interior", "float64"): ("offset in x",),
    ("quadprog", "float32"): ("offset in x",),
    ("quadprog", "float64"): ("offset in x",),
}


@functools.cache
def scored(family, dtype):
    options = f"{family} --dtype {dtype} --count {COUNT} --json"
    return json.loads(as_a_user("-m", "benchmarks.known_answers", *options.split()))[2]


def check(family, dtype, poses):
    found = Counter(
        {fault: sum(by.get(p, 0) for p in poses) for fault, by in scored(family, dtype).items()}
    )
    assert not any(count for fault, count in found.items() if fault.startswith("wrong")), found
    assert found.total() < COUNT * len(poses) / 100, found


def cases(pairs, *marks):
    def case(pair):
        own = [*marks, pytest.mark.xdist_group("-".join(pair))]
        return pytest.param(*pair, marks=own + [pytest.mark.thorough] * (pair not in USUALLY))

    return pytest.mark.parametrize(("family", "dtype"), list(map(case, pairs)))


@cases((family, dtype) for family in FAMILIES for dtype in ("float32", "float64"))
def test_nothing_is_wrong_and_under_one_in_a_hundred_fails(family, dtype):
    check(family, dtype, set(POSES) - set(AT_FAULT.get((family, dtype), ())))


@cases(AT_FAULT, pytest.mark.xfail(strict=True, raises=AssertionError, reason="It is at fault."))
def test_the_same_in_every_pose(family, dtype):
    check(family, dtype, POSES)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        ({"x": 1e-4}, ["wrong success"]),
        ({"success": False}, ["fails at the answer"]),
        ({"success": False, "x": np.nan}, ["fails elsewhere"]),
        ({"slope": 1.01}, ["wrong derivative"]),
        ({"slope": np.inf}, ["wrong derivative"]),
        ({"slope": np.nan}, ["NaN derivative"]),
        ({"stderr": 1.01}, ["wrong error bar"]),
        ({"stderr": np.nan}, ["wrong error bar"]),
    ],
)
def test_each_kind_of_fault_is_counted(change, expected):
    p = posed(1, "float64")[list(POSES).index("own scales")]
    given = {"x": 0, "success": True, "slope": 1, "stderr": 1} | change
    x, stderr = p.x(p.answer + given["x"]), 2 * p.unit * given["stderr"]
    result = SimpleNamespace(x=x, success=given["success"], stderr=stderr)
    known = Known(3 * np.eye(4), 4 * np.eye(4))
    assert faults(p, known, result, 3 * p.weights * given["slope"], "float64") == expected
