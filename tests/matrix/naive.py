"""docs/rule.md in plain NumPy, one step and one matrix at a time."""

import numpy as np


def rms(x):
    return np.sqrt(np.mean(x**2))


def polar(x):
    left, values, right = np.linalg.svd(x, full_matrices=False)
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return left * values @ right


class LowRank:
    def __init__(self, length, rank):
        middles = np.arange(length) + 0.5
        self.start = np.sqrt(2 / length) * np.cos(
            np.pi / length * np.outer(middles, middles[:rank])
        )
        self.basis = np.zeros((length, rank))

    def __call__(self, x):
        start = self.basis + 1e-3 * self.start
        start /= np.linalg.norm(start, axis=0)
        basis, triangle = np.linalg.qr(x.T @ x @ start + 1e-6 * start)
        self.basis = basis * np.sign(np.diag(triangle))
        values = np.maximum(np.linalg.norm(x @ self.basis, axis=0), 0.01)
        return x - x @ self.basis * (1 - values.min() / values) @ self.basis.T


def rule(step, gradient, earlier, share, flatten):
    """For a matrix with at least as many rows as columns."""
    if not step.any():
        flatten(step)
        return step
    nesterov = min(0.1, 0.3 * np.linalg.norm(step) / np.linalg.norm(gradient))
    ahead = (1 - nesterov) * step + nesterov * gradient
    flat = flatten(ahead / np.linalg.norm(ahead))
    sized = flat * min(2 * rms(step), 0.5) / rms(flat)
    damping = 1e-4 * np.sum(step**2)
    confirmed = (1 - share) * np.sum(gradient * earlier) / (np.sum(earlier**2) + damping)
    progress = np.sum(sized * step) / np.sum(step**2)
    lacking = max(1.5 * np.clip(confirmed, 0, 1) - progress, 0)
    return np.clip(sized + lacking * step, -20 * abs(step), 20 * abs(step))


def updates(gradients, beta1, beta2, eps, flattened, rank):
    shape = gradients[0].shape
    if flattened and len(shape) == 3:
        each = [updates(own, beta1, beta2, eps, True, rank) for own in np.stack(gradients, 1)]
        yield from map(np.stack, zip(*each, strict=True))
        return
    is_wide = flattened and shape[0] < np.prod(shape[1:])

    def tall(x):
        return x.reshape(len(x), -1).T if is_wide else x.reshape(len(x), -1)

    flatten = LowRank(tall(gradients[0]).shape[1], rank) if flattened and rank else polar
    momentum = squares = 0
    for count, gradient in enumerate(gradients, 1):
        earlier = beta1 * momentum + 0 * gradient
        momentum = earlier + (1 - beta1) * gradient
        squares = beta2 * squares + (1 - beta2) * gradient**2
        divisor, correction = np.sqrt(squares / (1 - beta2**count)) + eps, 1 - beta1**count
        step = momentum / correction / divisor
        if flattened:
            given = map(tall, (step, gradient / divisor, earlier / correction / divisor))
            step = rule(*given, (1 - beta1) / correction, flatten)
            step = (step.T if is_wide else step).reshape(shape)
        yield step


def descend(weights, steps, lr, decay):
    for step in steps:
        weights = (1 - lr * decay) * weights - lr * step
    return weights
