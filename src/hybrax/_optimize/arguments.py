"""Checks the statement of a problem, before anything is compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._model.controls import Piecewise, PiecewiseConstant
from .._model.traced import call_user
from .._shooting.driver import Numeric
from .._simulate import arguments
from .._simulate.arguments import System
from .._simulate.states import flattened, per_entry
from .._solvers.integrator import Integrator
from .problem import ControlProblem
from .running_cost import Function
from .variables import Variables, box

# Without a cap from the user, a free t1 can stretch the run this many times...
STRETCH = 16
# ...and it cannot shrink it to less than this, which keeps the control's intervals apart.
SQUEEZE = 1e-6
USUAL_ROWS = 100  # Without a grid.

_SIGNATURES = {
    "running_cost": "(t, x, u, p)",
    "terminal_cost": "(x, p)",
    "terminal_constraint": "(x, p)",
    "path_constraint": "(t, x, u, p)",
    "policy": "(t, x)",
}


def checked_problem(
    system: System,
    guess: dict[str, PyTree],
    free: dict[str, PyTree],
    *,
    bounds: PyTree,
    t0: PyTree,
    h: PyTree,
    steps: int | None,
    tolerances: dict[str, PyTree],
    mode: str | ArrayLike | None,
    integrator: Integrator | None,
    **functions: Function | None,
) -> ControlProblem:
    """The problem in which `free` says what of `guess` varies.

    The `functions` are its costs and constraints.
    """
    policy, params = guess["policy"], guess["params"]
    _require_functions(functions, policy)
    initial = guess["x0"] if callable(guess["x0"]) else None
    if initial is not None and free["x0"] is not False:
        raise ValueError("x0 is a function of the parameters, so use free_params, not free_x0.")
    if params is None and free["params"]:
        raise ValueError("free_params needs params, as the first guess.")
    x0 = guess["x0"] if initial is None else call_user("x0", initial, p=params)
    controls, saturation = _controls(guess["controls"], policy), None
    held = policy if controls is None else PiecewiseConstant(np.zeros(1), controls[:1])
    on_vectors, x0, layout = flattened(system, x0, params, held)
    state = x0 if layout is None else layout.tree(x0)
    if isinstance(state, list | tuple) and isinstance(free["x0"], list):
        if not any(isinstance(name, str) for name in free["x0"]):
            free = free | {"x0": dict(enumerate(free["x0"]))}
    t0, t1 = arguments.scalar("t0", t0), arguments.scalar("t1", guess["t1"])
    steps = arguments.count("steps", steps, 1)
    tolerances = arguments.tools_tolerances(
        h is not None or steps is not None, False, x0.dtype, **tolerances
    )
    if "atol" in tolerances:
        tolerances["atol"] = per_entry("atol", tolerances["atol"], layout, 1)
        tolerances["atol"] = arguments.tolerances(None, tolerances["atol"], None, x0).atol
    if h is None:
        h = (t1 - t0) / (steps or USUAL_ROWS) if is_traced(t0, t1) or t1 > t0 else 1.0
        steps = (STRETCH if free["t1"] else 1) * (steps or USUAL_ROWS) + 1
    h = arguments.scalar("h", h)
    cap, needed = arguments.grid_size(t0, t1, h, steps, x0.dtype)
    if not is_traced(t0, t1) and t1 == t0:
        raise ValueError(f"t1 must be later than t0, but both are {t0}.")

    times = _times(free["t1"], t0, t1, x0.dtype)
    if times and steps is None:
        longest = math.inf if is_traced(times[1]) else (float(times[1]) - t0) / h
        cap = math.ceil(longest) + 1 if longest <= STRETCH**2 * cap else STRETCH * cap

    if bounds is not None and controls is None:
        if policy is None:
            raise ValueError(
                "bounds apply to controls or a policy, and there is neither. Other variables take "
                "theirs in free_x0, free_params and free_t1."
            )
        u = jax.eval_shape(
            lambda t, x: jnp.asarray(call_user("policy", policy, t=t, x=x)), x0[0], state
        )
        saturation = box("the policy", bounds, jax.ShapeDtypeStruct(u.shape, x0.dtype))
    requests = free | {"controls": True, "policy": True, "t1": times or False}
    if controls is not None and bounds is not None:
        requests["controls"] = box("controls", bounds, controls.astype(x0.dtype))
    guess = guess | {"x0": state if initial is None else None, "t1": t1, "controls": controls}

    # The path constraint's windows never straddle a change of the control.
    intervals = 1 if controls is None else len(controls)
    return ControlProblem(
        system=on_vectors,
        variables=Variables.of(guess, requests, x0.dtype),
        initial=initial,
        t0=t0,
        h=h,
        tolerances=tolerances,
        saturation=saturation,
        steps=cap,
        windows=intervals * math.ceil((needed or cap) / intervals),
        mode=mode,
        integrator=integrator,
        **functions,
    )


def _require_functions(functions: dict[str, Function | None], policy: PyTree) -> None:
    if all(function is None for function in functions.values()):
        raise ValueError(f"Give at least one of {', '.join(functions)}.")
    for name, function in (functions | {"policy": policy}).items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function {_SIGNATURES[name]}, but is {function!r}.")
    if isinstance(policy, Piecewise):
        raise TypeError("A piecewise control is no policy. Pass its values as controls.")


def _controls(controls: PyTree, policy: PyTree) -> Numeric | None:
    if controls is None:
        return None
    if policy is not None:
        raise ValueError("Give controls or a policy, not both.")
    if callable(controls):
        raise TypeError("controls must be an array. A function (t, x) -> u goes in as policy.")
    controls = arguments.numbers("controls", controls)
    if controls.ndim != 2 or len(controls) == 0:
        raise ValueError(f"controls must have shape (intervals, m), but has {controls.shape}.")
    return controls if controls.dtype.kind == "f" else controls.astype(float)


def _times(
    request: PyTree, t0: float | Array, t1: float | Array, dtype: np.dtype
) -> tuple[Array, Array] | None:
    """The bounds on t1, or None if it is fixed."""
    if request is None or (isinstance(request, bool | np.bool_) and not request):
        return None
    pair = (None, None) if isinstance(request, bool | np.bool_) else request
    lower, upper = box("t1", pair, jax.ShapeDtypeStruct((), dtype))
    if not is_traced(upper, t0) and float(upper) <= t0:
        raise ValueError(f"The upper bound on t1 must be later than t0 = {t0}, but is {upper}.")
    least = jnp.asarray(t0 + SQUEEZE * (t1 - t0)).astype(dtype)
    return jnp.minimum(jnp.maximum(lower, least), upper), upper
