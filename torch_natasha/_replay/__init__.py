"""A batch's loss, gradient or Hessian-vector product at any point, without side effects."""

from .batches import Batch
from .errors import ReplayError
from .objective import Objective
from .oracle import Oracle

__all__ = ["Batch", "Objective", "Oracle", "ReplayError"]
