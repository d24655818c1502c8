"""Whether a function is affine, from the operations that it is made of.

Values or derivatives at some points could not prove that: `abs` and `floor` pass such a test nearly
everywhere. An operation that is not listed here counts as curved, so the answer errs toward no.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

# Linear in all of their real operands at once. Indices and conditions are not real.
_LINEAR = {
    *("add", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type", "copy"),
    *("reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "tile", "pad"),
    *("concatenate", "stack", "split", "unstack", "slice", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "scatter", "scatter-add", "pvary"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def is_affine(function: Callable[[Array], Array], like: Array) -> bool:
    """Whether `function(x)` is `A x + b`. A and b may depend on anything that it closes over."""
    return _dependent_outputs(jax.make_jaxpr(function)(like).jaxpr, [True]) is not None


def _dependent_outputs(program: Jaxpr, inputs: Sequence[bool]) -> list[bool] | None:
    """Which outputs depend on the marked inputs; or None, unless each step is affine in those."""
    dependent = {x for x, marked in zip(program.invars, inputs, strict=True) if marked}

    def marks(variables: Sequence) -> list[bool]:
        return [not isinstance(x, Literal) and x in dependent for x in variables]

    for step in program.eqns:
        operands = marks(step.invars)
        if not any(operands):
            continue
        if step.primitive.name == "jit":
            outputs = _dependent_outputs(step.params["jaxpr"].jaxpr, operands)
        else:
            outputs = [True] * len(step.outvars) if _is_linear(step, operands) else None
        if outputs is None:
            return None
        dependent.update(x for x, marked in zip(step.outvars, outputs, strict=True) if marked)
    return marks(program.outvars)


def _is_linear(step: JaxprEqn, operands: list[bool]) -> bool:
    """Tell whether a step is linear in the marked operands. One that rounds them is not."""
    kind = step.invars[operands.index(True)].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
    for output in step.outvars:
        found = output.aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
        if not jnp.issubdtype(found, jnp.floating) or found.itemsize < kind.itemsize:
            return False
    name = step.primitive.name
    if name == "scatter" and step.params["update_jaxpr"] is not None:
        return False  # It is `x.at[...].apply(function)`, for any function.
    if name in _PRODUCTS:
        return sum(operands) == 1
    return name in _LINEAR or (name == "div" and not operands[1])
