"""Which states and measurements wrap, and at what full turn."""

import logging
import math

from streamkf.model.expressions import Symbolic
from streamkf.model.schema import Config, Measurement, State
from streamkf.model.units import full_turn, is_usual

log = logging.getLogger(__name__)


def turns(config: Config, H: Symbolic) -> tuple[list[float], list[float]]:
    """Return a full turn for each state and each measurement, or 0 for what does not wrap.

    A state and a measurement that reads it one to one share a unit, if only one states it.
    """
    items: dict[str, State | Measurement] = {f"states.{n}": s for n, s in config.states.items()}
    items |= {f"measurements.{n}": m for n, m in config.measurements.items()}
    keys = list(items)
    states, sensors = keys[: H.size2()], keys[H.size2() :]
    reads: dict[str, list[str]] = {sensor: [] for sensor in sensors}
    pairs = []
    for i, j in sorted(zip(*H.sparsity().get_triplet(), strict=True)):
        reads[sensors[i]].append(states[j])
        if H[i, j].is_one() or H[i, j].is_minus_one():
            pairs.append((sensors[i], states[j]))

    wrapped = {key for key in keys if items[key].angle}
    near = wrapped.union(*(pair for pair in pairs if wrapped.intersection(pair)))
    # Only these are worth the time that an unusual unit takes to look up.
    turn = {k: full_turn(i.unit) if k in near or is_usual(i.unit) else 0 for k, i in items.items()}
    lent = dict(turn)
    for sensor, state in pairs:
        if state in wrapped:
            lent[state] = lent[state] or turn[sensor]
    for sensor, state in pairs:
        if sensor in wrapped or not items[sensor].unit:
            lent[sensor] = lent[sensor] or lent[state]
    for key in keys:
        if key in wrapped and not turn[key]:
            _check_unit(config, key, items[key].unit, lent[key])

    for sensor, state in pairs:
        if lent[sensor] and lent[state] and lent[sensor] != lent[state]:
            problem = f"reads {state} one to one, but a turn is {lent[sensor]:g} in its unit"
            advice = f"{lent[state]:g} in the state's. Give both one unit, or convert in `equals`"
            log.warning("%s: %s %s and %s.", config.origin, sensor, problem, advice)
        elif state in wrapped and sensor not in wrapped:
            of_angles = all(read in wrapped or turn[read] for read in reads[sensor])
            if turn[sensor] or (of_angles and not items[sensor].unit):
                wrapped.add(sensor)
            elif not items[sensor].unit:
                advice = "Give it `angle = true`, or a unit that is no angle"
                log.warning(
                    "%s: %s jumps where %s wraps. %s.", config.origin, sensor, state, advice
                )
    result = [(lent[key] or math.tau) if key in wrapped else 0.0 for key in keys]
    return result[: len(states)], result[len(states) :]


def _check_unit(config: Config, key: str, unit: str, lent: float) -> None:
    """Refuse an angle in a unit of something else. A unit that is not known may be a label."""
    if is_usual(unit):
        problem = f"expected a unit of angle, such as rad or deg, as angle = true; found '{unit}'."
        raise config.fault(f"{key}.unit", problem)
    if unit and not lent:
        problem = f"'{unit}' is not known as a unit of angle, and is taken for radians"
        log.warning("%s: %s.unit: %s.", config.origin, key, problem)
