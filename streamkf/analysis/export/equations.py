"""The functions that the exported C calls: the filter's own, and what Python does around them."""

import math
from typing import Any

import casadi
import numpy as np
from casadi import MX, SX

from streamkf.filters import outliers
from streamkf.filters.opening import opening_of, usable
from streamkf.filters.records import blank
from streamkf.filters.steps import Steps
from streamkf.filters.substeps import substep_functions
from streamkf.filters.symbolic import finite, pack, where
from streamkf.layout import Layout
from streamkf.model.equations import model_of
from streamkf.model.expressions import Symbolic
from streamkf.model.schema import Config
from streamkf.runtime.evaluator import function


def functions_for(steps: Steps, config: Config) -> list[Any]:
    """Return all that filter.c.in needs for this model."""
    functions = [steps.full(), _screen(config), opening_of(steps.model), _prior(steps)]
    if catches_up(steps):
        functions += substep_functions(steps)
    if steps.model.options.outliers != "keep":
        functions.append(steps.unlock())
    if steps.has_jumps:
        functions.append(steps.revise())
    if steps.transition.method == "exponential":
        functions += _exponential(steps)
    return functions


def catches_up(steps: Steps) -> bool:
    """Return whether a prediction is ever made apart from its update, which takes much flash."""
    options, has_substeps = steps.model.options, steps.transition.method == "runge-kutta"
    return has_substeps or bool(options.period) or options.outliers != "keep"


def _screen(config: Config) -> Any:
    """A sample to the same with NaN for what is missing or out of range, and the count of those."""
    sample = SX.sym("sample", 1 + len(config.signals))
    kept, outside = [sample[0]], SX(0)
    for value, signal in zip(casadi.vertsplit(sample)[1:], config.signals.values(), strict=True):
        low, high = signal.range or (-math.inf, math.inf)
        is_outside = (value < low) + (value > high)
        kept.append(where(finite(value) * (1 - is_outside), value, math.nan))
        outside += finite(value) * is_outside
    derived = [math.nan] * len(model_of(config).derived)
    kept[1 + len(config.inputs) : 1 + len(config.inputs)] = derived
    return function("screen", [sample], [casadi.vertcat(*kept), outside])


def _prior(steps: Steps) -> Any:
    """A sample of the latest values to the first record, and whether that can be computed."""
    model, time = steps.model, SX.sym("time")
    channels = casadi.vertcat(model.u, model.z)

    mean = SX(len(model.states), 1)
    for i, choices in enumerate(model.initial):
        mean[i] = math.nan
        for choice in reversed(choices):
            mean[i] = where(usable(choice), choice, mean[i])
    is_ready = usable(model.P0) * usable(model.u) * finite(casadi.sum1(0.5 * casadi.fabs(mean)))
    memory = SX.zeros(*steps.record.shapes["memory"])
    memory[:, outliers.SINCE :] = -math.inf
    record = _record(
        steps.record,
        time=time,
        state=mean,
        covariance=model.P0,
        inputs=model.u,
        memory=memory,
        monitor=steps.system.monitor.start(time, model.u),
        switching=steps.system.switching.start(time, model.u),
    )
    return function("prior", [casadi.vertcat(time, channels)], [record, is_ready])


def _exponential(steps: Steps) -> list[Any]:
    """Return the Taylor series of `Exponential`, and one doubling of its interval."""
    n, terms = len(steps.model.states), steps.transition.exponential.terms
    table = casadi.DM(terms.transpose(1, 0, 3, 2, 4).reshape(-1, terms.shape[-1]))
    fraction = MX.sym("fraction")
    series = casadi.sparsify(table) @ fraction ** casadi.DM(np.arange(table.size2()))
    stack = steps.system.symbol.sym("stack", n, table.size1() // n)
    each = (casadi.horzsplit(regime, n) for regime in casadi.horzsplit(stack, 3 * n))
    doubled = casadi.horzcat(
        *(casadi.horzcat(F @ F, G + F @ G, Q + F @ Q @ F.T) for F, G, Q in each)
    )
    return [function("series", [fraction], [series]), function("twice", [stack], [doubled])]


def _record(layout: Layout, **fields: Symbolic) -> Symbolic:
    """Return a record whose other fields are zero."""
    return pack(layout, **blank(layout) | fields)
