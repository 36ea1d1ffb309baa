"""Lightning's closure, recognised by its shape so that Lightning need not be imported."""

import functools
from typing import Any

from .._replay import ReplayError
from .._replay.frameworks import Adapted, Closure

HINT = 'Lightning passes no closure with precision="16-mixed": use "bf16-mixed".'


def adapt(closure: Closure) -> Adapted | None:
    """A closure that logs nothing, and leaves the step's outputs to the callbacks."""
    if not isinstance(closure, functools.partial) or len(closure.args) != 3:
        return None
    module, _, inner = closure.args
    if not hasattr(type(module), "automatic_optimization"):
        return None
    if module.trainer.accumulate_grad_batches > 1:
        raise ReplayError(
            "Lightning's accumulate_grad_batches is not supported: its closure repeats only the "
            "last micro-batch. Set accumulate_grad_batches=1 and use a larger batch, or "
            "accumulate inside one closure under manual optimization."
        )
    if module.trainer.gradient_clip_val:
        raise ReplayError(
            "Lightning's gradient_clip_val clips each evaluation apart, which biases the "
            "estimate. Remove it from the Trainer and pass max_grad_norm to the optimizer."
        )
    step = vars(inner).get("_step_fn") if hasattr(inner, "_result") else None

    def quiet() -> Any:
        outputs = dict(vars(inner)) if step else {}
        module.log = lambda *args, **kwargs: None
        try:
            return inner()
        finally:
            del module.log
            if step:
                vars(inner).update(outputs)

    # Under manual optimization `inner` is the user's own closure.
    return Adapted(quiet, getattr(step, "args", None), module)
