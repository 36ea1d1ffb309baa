"""docs/rule.md in NumPy, with dense matrices. Each function yields the directions of one weight."""

import numpy as np

from .feeding import RANK


def rms(x):
    return np.sqrt(np.mean(x**2))


def unit(x):
    return x / rms(x) if x.any() else x


class Factor:
    def __init__(self, n):
        self.n, self.k = n, n if n <= 2 * RANK else RANK
        waves = np.outer(np.arange(n) + 0.5, np.arange(self.k) + 0.5)
        self.q = np.sqrt(2 / n) * np.cos(np.pi * waves / n)
        self.y, self.e, self.idle = np.zeros_like(self.q), np.zeros(len(self.t)), np.zeros(n)

    @property
    def t(self):
        """The matrix that maps a vector to its coordinates."""
        rest = np.eye(self.n) - self.q @ self.q.T
        return self.q.T if self.k == self.n else np.vstack([self.q.T, rest])

    @property
    def w(self):
        return 1 / (self.e / (self.e.mean() or 1) + 1e-4)

    @property
    def a(self):
        root = np.sqrt(self.w)
        top = self.q @ np.diag(root[: self.k]) @ self.q.T
        return top if self.k == self.n else top + np.diag(root[self.k :]) @ self.t[self.k :]

    @property
    def symmetric_a(self):
        return self.t.T @ np.diag(np.sqrt(self.w)) @ self.t

    def refresh(self, r, other_w, share):
        e, y = r**2 @ other_w, self.t.T @ r @ (r[: self.k] * other_w).T
        self.e += share * (e / e.mean() - self.e)
        self.y += share * (y / e.mean() - self.y)
        order = np.argsort(-self.e[: self.k], kind="stable")
        new = np.linalg.qr((self.y / np.linalg.norm(self.y) + 1e-4 * self.q)[:, order])[0]
        self.y, self.q, self.e[: self.k] = self.y @ self.q.T @ new, new, self.e[order]


def refresh(t, sample, left, right, memory):
    if sample.any():
        r, share = left.t @ sample @ right.t.T, max(1 - memory, 1 / t)
        left_w, right_w = left.w, right.w
        left.refresh(r, right_w, share)
        right.refresh(r.T, left_w, share)


def matrix(gradients, b1, b2, eps, gain=1.5, most=1.5):
    left, right = map(Factor, gradients[0].shape)
    across = int(left.n >= right.n)  # The axis that a line of the longer dimension runs along.
    m = p = q = 0
    for t, g in enumerate(gradients, 1):
        if p and rms(g) > (limit := 10 * np.sqrt(p / (1 - b2 ** (t - 1)))):
            g = limit * unit(g)
        m, p = b1 * m + (1 - b1) * g, b2 * p + (1 - b2) * rms(g) ** 2
        n = m + 0.1 * (1 - b1**t) * (g - m)
        if t <= 9 or t % (8 if t <= 128 else 16) == 0:
            refresh(t, n, left, right, 0.55)
        u = left.a @ n @ right.a.T
        q = 0.98 * q + 0.02 * np.mean(unit(u) ** 2, across, keepdims=True)
        size = min(most, gain * rms(m) / (1 - b1**t) / (np.sqrt(p / (1 - b2**t)) + eps))
        u = size * unit(u / np.sqrt(q + 1e-4))
        left.idle, right.idle = (left.idle + 1) * ~g.any(1), (right.idle + 1) * ~g.any(0)
        yield (u * np.outer(b1**left.idle, b1**right.idle)).clip(-5, 5) * (m != 0)


def corrected_matrix(gradients, corrected, b1, b2, eps):
    left, right = map(Factor, gradients[0].shape)
    m = p = 0
    for t, (g, c) in enumerate(zip(gradients, corrected, strict=True), 1):
        m, p = b1 * m + (1 - b1) * c, b2 * p + (1 - b2) * rms(g) ** 2
        refresh(t, g, left, right, 0.95)
        gain = rms(left.symmetric_a @ g @ right.symmetric_a) / rms(g)
        u = left.symmetric_a @ m @ right.symmetric_a / (1 - b1**t) / gain
        yield (u / (np.sqrt(p / (1 - b2**t)) + eps)).clip(-5, 5)


def adam(gradients, b1, b2, eps):
    m = v = 0
    for t, g in enumerate(gradients, 1):
        m, v = b1 * m + (1 - b1) * g, b2 * v + (1 - b2) * g**2
        yield m / (1 - b1**t) / (np.sqrt(v / (1 - b2**t)) + eps)


def descend(x, directions, lr, decay, width_factor=1.0, outer_steps=0):
    travel = velocity = 0
    for t, direction in enumerate(directions, 1):
        move = -lr * width_factor * direction.reshape(x.shape)
        x, travel = x * (1 - lr * decay) + move, travel + move
        if outer_steps and t % outer_steps == 0:
            velocity = 0.5 * velocity + travel
            x, travel = x - travel + 0.7 * (travel + 0.5 * velocity), 0
    return x
