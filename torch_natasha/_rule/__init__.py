"""The update rule of NatashaW and NatashaK. docs/rule.md describes it, and rule.py reads alike.

| File        | Holds                                                        |
|-------------|--------------------------------------------------------------|
| rule.py     | The update of a matrix                                       |
| factor.py   | One Kronecker factor: project, refresh, precondition         |
| adamw.py    | The update of all other weights                              |
| outer.py    | NatashaK's optional outer step                               |
| schedule.py | `total_steps`                                                |
| roles.py    | Which weight gets which update                               |
| step.py     | One step of a batch of weights                               |
| rounding.py | Stochastic rounding                                          |

The other files are plumbing, with no mathematics: plan.py makes the batches, and execution.py runs
or compiles their steps. Nothing here knows the engine or the oracle.
"""
