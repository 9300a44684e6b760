"""What the factor of a curvature offers, whether its matrix is dense, sparse or never formed."""

from abc import abstractmethod
from typing import TYPE_CHECKING

from jax import Array

from jaxopt_course.core.conditions import Factor


class SymmetricFactor(Factor):
    """That of a curvature: a Hessian, on its own or along constraints."""

    if TYPE_CHECKING:  # A factor has each of these as a field or as a property.

        @property
        def scale(self) -> Array:
            """Multiplied by these, the unknowns have curvatures of about one."""

        @property
        def shift(self) -> Array:
            """What was added to the scaled diagonal to make it definite."""

    @abstractmethod
    def is_definite(self, eps: float) -> Array:
        """Whether every curvature is known to be positive, and safely above rounding."""

    @abstractmethod
    def weakest(self, start: Array, sizes: Array) -> Array:
        """A direction of low or negative curvature, found from a generic one.

        Its largest entry is one, as a share of these sizes of the unknowns.
        """
