"""`NatashaW`, and the update that it shares with `NatashaK`. docs/rule.md has the mathematics.

| File | Job |
|---|---|
| `natashaw.py`, `stats.py` | The optimizer, and what it reports |
| `rule.py` | The update, from AdamW's step to ours |
| `polar.py`, `low_rank.py` | Two ways to flatten a spectrum |
| `shapes.py`, `width.py` | What a weight is taken for; NatashaK's factor for it |
| `geometry.py`, `chunks.py` | A matrix in shards, and in chunks of rows |
| `forms.py`, `plan.py`, `bucket.py` | The host's part of a step, and what that hands on |
| `step.py`, `coefficients.py`, `gradients.py`, `rounding.py` | The device's part |
| `stepper.py`, `skips.py` | Checks around a step, and compiling it; skipped steps |
| `options.py`, `schedule.py`, `weights.py` | A group's options, `total_steps`, and its parameters |
| `flattened.py` | Wrappers that take the weights' shapes away |
| `state.py`, `checkpoints.py`, `migration.py` | `opt.state`; to and from AdamW; older formats |
| `compare.py`, `comparison.py` | The race against AdamW, and its result |
"""
