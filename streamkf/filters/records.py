"""The fields of records that are not written in one go, on symbols."""

import math
from types import SimpleNamespace

import casadi

from streamkf.filters.bounds import confine
from streamkf.filters.system import System
from streamkf.layout import Layout
from streamkf.model.expressions import Symbolic


def blank(layout: Layout) -> dict[str, Symbolic]:
    """Return every field as zeros."""
    return {name: casadi.DM.zeros(math.prod(shape)) for name, shape in layout.shapes.items()}


def with_belief(
    system: System, estimate: SimpleNamespace, x: Symbolic, P: Symbolic
) -> dict[str, Symbolic]:
    """Return an estimate's fields with another state and covariance, and outputs to match."""
    x = confine(system.model, x)
    outputs, std = system.outputs(x, estimate.inputs, P)
    return vars(estimate) | {"state": x, "covariance": P, "outputs": outputs, "output_std": std}
