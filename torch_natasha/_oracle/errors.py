"""What the oracle raises."""


class ReplayError(RuntimeError):
    """This loop's batch cannot be evaluated again. Weights, gradients and state are intact."""


class ShardingError(ReplayError, ValueError):
    """The processes share the parameters or the data in a way that is not supported."""


class NonFiniteError(RuntimeError):
    """Too many batches were NaN or infinite."""
