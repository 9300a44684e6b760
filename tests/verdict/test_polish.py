"""The rules of the Newton polish, on trials whose outcomes are written out in advance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_course.verdict.polish import Polished, Polisher, Trial

LENGTH = 8
LEVEL, BETTER, WORSE, LAST = range(4)


class Scripted(Polisher):
    """Its iterate is its error, which starts at one. The check starts at least one away."""

    most_evaluations = LENGTH - 2

    def __init__(self, errors, kinds):
        self.errors, self.kinds = errors, kinds

    def first(self):
        return Polished.at(jnp.ones(()), None, True, True)

    def next_trial(self, now):
        error, kind = self.errors[now.evaluations], self.kinds[now.evaluations]
        former = jnp.where(self.is_check(now), jnp.maximum(error, 1), now.best)
        return Trial(error, None, error, former, kind == BETTER, kind != WORSE, kind == LAST)


class WithOneFactor(Scripted):
    keeps_factor = True


@jax.jit(static_argnums=0)
def run(newton, errors, kinds):
    end = newton(errors, kinds).run()
    return end.best, end.evaluations, end.is_confirmed, end.is_settled


# The errors, the trials that are not merely level, and the four results of `run`.
SCRIPTS = {
    "ends at the noise": (Scripted, [0.1, 0.01, 0.009, 0.2], {}, (0.01, 4, True, True)),
    "fails the check": (Scripted, [0.1, 0.3], {0: LAST}, (0.1, 2, False, True)),
    "takes a better point": (Scripted, [5, 4, 0], {0: BETTER}, (5, 3, True, True)),
    "gives up": (Scripted, [0.1] * 5, dict.fromkeys(range(4), WORSE), (1, 5, True, False)),
    "runs out": (Scripted, [4.0**-k for k in range(1, 8)], {}, (4.0**-6, 7, True, False)),
    "checks first": (WithOneFactor, [0.2, 0.4, 0.1, 0.2], {}, (0.1, 4, True, True)),
    "takes one step on trust": (WithOneFactor, [0.3, 0.1, 0.01], {}, (0.1, 2, False, False)),
    "overflows in the check": (WithOneFactor, [np.inf, 0.1], {}, (0.1, 2, False, False)),
    "repeats no step": (WithOneFactor, [0, 0.1, 0.01], {1: WORSE}, (1, 2, True, False)),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_polish(name):
    newton, errors, unusual, expected = SCRIPTS[name]
    kinds = np.array([unusual.get(k, LEVEL) for k in range(LENGTH)])
    found = run(newton, np.resize(np.array(errors, float), LENGTH), kinds)
    assert tuple(value.item() for value in found) == expected
