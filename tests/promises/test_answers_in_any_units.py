"""Every family, on problems with known answers that are posed in many ways.

The solves run in a process of their own, with the compiler's default settings.
"""

import json
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.known_answers.families import FAMILIES, Known
from benchmarks.known_answers.instances import POSES, posed
from benchmarks.known_answers.scoring import faults
from tests.harness import as_a_user, thorough

COUNT = 100
USUALLY = "plain", "float32"


def case(family, dtype):
    return (family, dtype) if (family, dtype) == USUALLY else thorough(family, dtype)


@pytest.mark.parametrize(
    ("family", "dtype"), [case(f, dtype) for f in FAMILIES for dtype in ("float32", "float64")]
)
def test_nothing_is_wrong_and_under_one_in_a_hundred_fails(family, dtype):
    options = f"{family} --dtype {dtype} --count {COUNT} --json"
    by_pose = json.loads(as_a_user("-m", "benchmarks.known_answers", *options.split()))[2]
    found = Counter({fault: sum(counts.values()) for fault, counts in by_pose.items()})
    assert not any(count for fault, count in found.items() if fault.startswith("wrong")), by_pose
    assert found.total() < COUNT * len(POSES) / 100, by_pose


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
