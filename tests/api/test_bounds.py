from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal

import jaxopt_course as jc
from jaxopt_course.api.bounds import finite_box, flatten, from_pairs, from_sides
from jaxopt_course.tracing.flatten import Layout

INF = np.inf
VECTOR = Layout.of(np.zeros(2), "x0")[0]
TREE = Layout.of({"a": np.zeros((1, 2)), "b": (0.0, 0.0)}, "x0")[0]


@pytest.mark.parametrize(
    ("read", "bounds"),
    [
        (from_pairs, [(0, 1), (2, None)]),
        (from_pairs, [[0, 1], [2, INF]]),
        (from_pairs, ((0, 1), (2, None))),
        (from_pairs, np.array([[0, 1], [2, INF]])),
        (from_pairs, jc.Bounds([0, 2], [1, None])),
        (from_pairs, scipy.optimize.Bounds([0, 2], [1, INF])),
        (from_sides, ([0, 2], [1, None])),
        (from_sides, (np.array([0, 2]), (1, INF))),
        (from_sides, jc.Bounds(np.array([0, 2]), [1, INF])),
    ],
)
def test_spellings(read, bounds):
    assert_array_equal(flatten(read(bounds), VECTOR), [[0, 2], [1, INF]])


@pytest.mark.parametrize(
    ("lower", "expected"),
    [
        (1, [1, 1, 1, 1]),
        (None, [-INF] * 4),
        ({"a": 1, "b": None}, [1, 1, -INF, -INF]),
        ({"a": [1, 2], "b": (None, 4)}, [1, 2, -INF, 4]),
        ({"b": [3, 4]}, [-INF, -INF, 3, 4]),
    ],
)
def test_a_side_follows_the_structure_of_x(lower, expected):
    assert_array_equal(flatten(jc.Bounds(lower), TREE).lower, expected)


@pytest.mark.parametrize("read", [from_pairs, from_sides])
def test_a_dict_takes_its_bounds_by_name_and_never_by_position(read):
    layout = Layout.of({"slope": 0, "offset": 0, "more": {"free": 0, "gain": 0}}, "x0")[0]
    box = flatten(read({"slope": (0, 10), "offset": [None, 1], "more": {"gain": (2, 3)}}), layout)
    assert jax.tree.map(lambda *pair: pair, *map(layout.unflatten, box)) == {
        "slope": (0, 10),
        "offset": (-INF, 1),
        "more": {"free": (-INF, INF), "gain": (2, 3)},
    }
    for by_position in ([1, 2, 3, 4], np.arange(4), {"more": [1, 2]}):
        with pytest.raises(ValueError, match="cannot go by position"):
            flatten(jc.Bounds(by_position), layout)
    with pytest.raises(ValueError, match=r"name \['slop'\]"):
        flatten(read({"slop": (0, 1)}), layout)


def test_a_flat_list_covers_unknowns_that_have_an_order():
    layout = Layout.of((np.zeros(2), {"only": 0}), "x0")[0]
    assert_array_equal(flatten(jc.Bounds([1, 2, 3]), layout).lower, [1, 2, 3])


def test_bounds_alone_give_the_structure_of_x():
    layout, box = finite_box(jc.Bounds(0, {"a": np.ones(2), "b": 3}), "it")
    assert jax.tree.map(np.shape, layout.unflatten(box.upper)) == {"a": (2,), "b": ()}
    assert finite_box([(0, 1)], "it")[0].shapes == ((1,),)
    assert finite_box((0, 1), "it")[0].shapes == ((),)


@pytest.mark.parametrize(
    ("read", "bounds", "words"),
    [
        (from_pairs, (np.zeros(2), np.ones(2)), r"jc.Bounds\(lower, upper\), or a list"),
        (from_pairs, ([0, 0], [1, 1]), "could be two pairs"),
        (from_sides, [(0, 1), (2, 3)], "could be"),
        (from_pairs, [(0, 1, 2)], "pairs"),
        (from_pairs, [(0, 1)] * 3, "do not fit"),
        (from_pairs, [(0, 1), (3, 2)], "unknown 1.*lower ≤ upper"),
        (from_sides, (np.nan, 1), "no room"),
        (from_sides, {"low": 0}, "not a pair"),
        (from_pairs, {"a": (0, 1)}, "do not fit"),
        (from_pairs, "0 to 1", "cannot be a str"),
    ],
)
def test_mistakes(read, bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        flatten(read(bounds), VECTOR)


def test_traced_bounds_are_batched_differentiated_and_checked():
    def end(high):
        result = jc.minimize_scalar(lambda x: (x - 2) ** 2, bounds=(0, high))
        return result.x + result.fun, result.status

    slopes, statuses = jax.jit(jax.vmap(jax.grad(end, has_aux=True)))(np.array([1.0, 3.0, -1.0]))
    assert_array_equal(statuses, [0, 0, jc.Status.INFEASIBLE])
    assert_array_equal(slopes, [-1, 0, np.nan])


@pytest.mark.parametrize("dtype", [np.int32, np.float16, np.float32, jnp.bfloat16])
def test_a_side_is_read_in_the_dtype_of_x_whatever_its_entries_have(dtype):
    def upper(first, second):
        return flatten(from_pairs([(0, first), (0, second)]), VECTOR).upper

    for second in (0.1, 10**10, INF):
        assert_array_equal(jax.jit(partial(upper, second=second))(dtype(1)), [1, second])
    assert_array_equal(flatten(jc.Bounds(0, np.ones(2, dtype)), VECTOR).upper, [1, 1])
