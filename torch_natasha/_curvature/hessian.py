"""A batch's Hessian, among the entries that get a gradient."""

from .._base.vectors import Vector
from .._replay import Batch, Oracle


class Hessian:
    """Maps a direction to its product, weight decay included. The first must be a random one.

    An entry that gets no gradient (a padding row, a masked weight) is a constant to every
    optimizer, though the loss may depend on it, and even jump with it.
    """

    def __init__(self, oracle: Oracle, batch: Batch) -> None:
        self._oracle = oracle
        self._batch = batch
        self._probed = False
        self.support: Vector | None = None  # None if there is nothing to leave out.

    def __call__(self, direction: Vector) -> Vector:
        oracle = self._oracle
        masks = oracle.differences and self.support is not None
        image = self._batch.product(direction.clone().mask_(self.support) if masks else direction)
        if not self._probed:
            self._probed = True
            if oracle.differences:
                self.support = oracle.support(self._batch, direction, image)
                if self.support is not None:
                    return self(direction)
            elif image.has_zero() and image.norm() > 0:  # Autograd leaves them out by itself.
                self.support = image.support()
        return oracle.decayed(image, direction)

    def confined(self, direction: Vector) -> Vector:
        """A unit vector of negative curvature, without its rest in those entries."""
        return direction if self.support is None else direction.mask_(self.support).normalise_()
