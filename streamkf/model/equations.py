"""A config's equations as CasADi expressions, checked against each other."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from functools import cached_property

import casadi
import numpy as np
from casadi import SX

from streamkf.errors import listing, suggestion
from streamkf.model.angles import turns
from streamkf.model.expressions import ExpressionError, Symbolic, parse
from streamkf.model.schema import MAX_CHANNELS, Config, Input, Measurement

Names = Mapping[str, Symbolic]

_NOT_THE_MODEL = {
    "name",
    "sources",
    "key",
    "max_keys",
    "key_expiry",
    "channels",
    "simulation",
    "summary",
}
_SWITCHES = {casadi.OP_SIGN, casadi.OP_LT, casadi.OP_LE, casadi.OP_EQ, casadi.OP_NE}
_MOST_KEPT = 64
_models: dict[str, "Model"] = {}


def model_of(config: Config) -> "Model":
    """Return a config's model. Equal configs share one, and so share its compiled code."""
    key = json.dumps(config.model_dump(include=Config.model_fields.keys() - _NOT_THE_MODEL))
    if key not in _models:
        if len(_models) >= _MOST_KEPT:
            del _models[next(iter(_models))]
        _models[key] = Model(config)
    return _models[key]


class Model:
    """The system that a config describes, in the symbols `x` (states), `u` (inputs) and `dt`.

        dx/dt = f(x, u) + white noise of density `noise_density`       if continuous
        x⁺    = f(x, u, dt)                                            if not
        z     = h(x, u) + noise of covariance R

    Either way a step adds `step_noise`, and the error `input_std` of each input.

    After the config's inputs come the `derived` ones, which the filter itself sets now and then:
    `known(NAME)` for a channel that may be silent, and `std(NAME)` for noise that is learned.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self.options = config.filter
        sensors = config.measurements.items()
        asked = _asked_if_known(config)
        self.timeouts = _timeouts(config, asked)
        self.awaited = [name for name in config.measurements if name in asked]
        self.max_holds = {name: m.max_hold for name, m in sensors if m.max_hold}
        self.learned = {name: m.learn for name, m in sensors if m.learn}
        self.max_gaps = {name: s.max_gap for name, s in config.states.items() if s.max_gap}
        self.derived = (
            *(f"known({n})" for n in (*self.timeouts, *self.awaited)),
            *(f"std({n})" for n in self.learned),
        )
        self.states, self.inputs = tuple(config.states), (*config.inputs, *self.derived)
        self.measurements, self.outputs = tuple(config.measurements), tuple(config.outputs)
        self.channels = self.inputs + self.measurements
        self._check_names()

        self.x, self.u = SX.sym("x", len(self.states)), SX.sym("u", len(self.inputs))
        self.z, self.dt = SX.sym("z", len(self.measurements)), SX.sym("dt")
        self.defaults = dict.fromkeys(self.derived, 1.0)
        self.parameters: dict[str, Symbolic] = {}
        self._terms: dict[str, Symbolic] = {}
        self.noises: dict[str, Symbolic] = {}
        """Each std and covariance that is not constant, by its key."""
        for name, value in config.parameters.items():
            self.parameters[name] = self._parse(f"parameters.{name}", value, self.parameters)
        known = self.parameters | _by_name(self.inputs, self.u)
        instant = known | _by_name(self.states, self.x)
        stepping = instant | {"dt": self.dt}
        starting = known | _by_name(self.measurements, self.z)
        for name, term in config.terms.items():
            self._terms[name] = self._parse(f"terms.{name}", term, starting | stepping)

        self.continuous = config.next is None and config.matrices.F is None
        self.f, self.dynamics_keys = self._dynamics(instant, stepping)
        self.noise_density, self.step_noise = self._process_noise(instant, stepping)
        self.input_std = _column(
            self._std(f"inputs.{name}.std", config.inputs.get(name, Input()).std, stepping)
            for name in self.inputs
        )
        self.h, self.R = self._sensors(instant)
        self.g = self._outputs(instant)
        self.initial, self.P0 = self._prior(starting)
        self.defaults |= {
            name: float(self._parse(f"inputs.{name}.default", item.default, self.parameters))
            for name, item in config.inputs.items()
            if item.default is not None
        }
        # A full turn in each one's unit, or 0 for what is not an angle.
        self.state_turns, self.measurement_turns = turns(config, self.h, self.x)
        if self.options.kind == "kf" and not self.linear:
            problem = "'kf' needs equations that are linear in the states; use 'ekf' or 'auto'."
            raise config.fault("filter.kind", problem)

    @cached_property
    def linear_dynamics(self) -> bool:
        return _is_affine(self.f, self.x)

    @cached_property
    def linear_sensors(self) -> bool:
        return _is_affine(self.h, self.x)

    @property
    def linear(self) -> bool:
        """Whether dynamics and measurements are linear in the states, however inputs enter."""
        return self.linear_dynamics and self.linear_sensors

    @cached_property
    def affine(self) -> bool:
        """Whether one F, one offset and one Q move every state alike."""
        by_input = casadi.jacobian(self.f, self.u)
        noise = casadi.veccat(self.noise_density, self.step_noise, self.input_std, by_input)
        return self.linear_dynamics and not casadi.depends_on(noise, self.x)

    @cached_property
    def seamless(self) -> bool:
        """Whether two steps are the same as one of their joint length."""
        return bool(self.continuous and self.step_noise.is_zero() and self.input_std.is_zero())

    @cached_property
    def noisy(self) -> tuple[int, ...]:
        """The places of the inputs whose error lasts from one reading to the next.

        With a period there are none: each period is a step, with errors of its own.
        """
        moving = casadi.jacobian(self.f, self.u) @ casadi.diag(self.input_std)
        places = range(0 if self.options.period else len(self.inputs))
        return tuple(i for i in places if not moving[:, i].is_zero())

    @property
    def counts_periods(self) -> bool:
        """Whether a gap must be crossed period by period."""
        return bool(self.options.period) and not self.seamless

    @cached_property
    def measured_states(self) -> dict[str, str]:
        """For each measurement that reads a state one to one, the first such state's name."""
        H, units = casadi.jacobian(self.h, self.x), self._config.states
        measured: dict[str, str] = {}
        for i, j in sorted(zip(*H.sparsity().get_triplet(), strict=True)):
            channel, state = self.measurements[i], self.states[j]
            stated = {self._config.measurements[channel].unit, units[state].unit} - {""}
            if H[i, j].is_one() and len(stated) < 2:
                measured.setdefault(channel, state)
        return measured

    @property
    def kind(self) -> str:
        """The filter that runs, with `auto` decided."""
        if self.options.kind != "auto":
            return self.options.kind
        return "kf" if self.linear else "ekf"

    @cached_property
    def varying(self) -> list[str]:
        """Those of F, H, Q and R that change with the states or the config's inputs."""
        spread = casadi.jacobian(self.f, self.u) @ casadi.diag(self.input_std)
        matrices = {
            "F": casadi.jacobian(self.f, self.x),
            "H": casadi.jacobian(self.h, self.x),
            "Q": casadi.veccat(self.noise_density, self.step_noise, spread),
            "R": self.R,
        }
        changing = casadi.vertcat(self.x, self.u[: len(self._config.inputs), 0])
        return [
            name
            for name, matrix in matrices.items()
            if casadi.depends_on(matrix, changing)
            or (name == "F" and self.continuous and not self.linear_dynamics)
        ]

    def _check_names(self) -> None:
        config = self._config
        if len(config.signals) > MAX_CHANNELS:
            problem = f"at most {MAX_CHANNELS} channels are allowed; found {len(config.signals)}."
            raise config.fault("measurements", problem)
        # A measurement may share its name with the state or output that it measures.
        for group in ("states outputs", "measurements"):
            taken = {"dt": "the time step", "pi": "the constant"}
            for table in f"parameters terms inputs {group}".split():
                for name in getattr(config, table):
                    if name in taken:
                        problem = f"this name is already used for {taken[name]}."
                        raise config.fault(f"{table}.{name}", problem)
                    taken[name] = f"{table}.{name}"
        published = (*self.states, *self.outputs)
        columns = {"timestamp", "nis", "mode", *(f"std_{name}" for name in published)}
        for table, reserved in (("states", columns), ("outputs", columns), ("signals", {"time"})):
            for name in reserved.intersection(getattr(config, table)):
                key = "inputs" if name in config.inputs else "measurements"
                problem = "this name is reserved for a column of the files; choose another."
                raise config.fault(f"{key if table == 'signals' else table}.{name}", problem)

    def _dynamics(self, instant: Names, stepping: Names) -> tuple[Symbolic, list[str]]:
        """Return f, and the key that each of its rows came from."""
        config, n = self._config, len(self.states)
        forms = {"derivatives": config.derivatives, "next": config.next}
        given = [
            key
            for key, form in (forms | {"matrices.F": config.matrices.F}).items()
            if form is not None
        ]
        if len(given) > 1:
            problem = f"the dynamics are already given by {given[0]}; keep one of the two."
            raise config.fault(given[1], problem)
        F = self._matrix("F", n, n, stepping)
        B = self._matrix("B", n, len(config.inputs), stepping)
        if F is not None:
            keys = [f"matrices.F (the row of {name})" for name in self.states]
            return casadi.densify(
                F @ self.x + (0 if B is None else B @ self.u[: B.size2(), 0])
            ), keys
        if B is not None:
            raise config.fault("matrices.B", "B goes with F; expected matrices.F too.")

        table = "derivatives" if self.continuous else "next"
        f = SX.zeros(n) if self.continuous else SX(self.x)
        for name, text in (forms[table] or {}).items():
            if name not in self.states:
                problem = f"not a state; expected one of {listing(self.states)}."
                raise config.fault(f"{table}.{name}", problem + suggestion(name, self.states))
            names = instant if self.continuous else stepping
            f[self.states.index(name)] = self._parse(f"{table}.{name}", text, names)
        return f, [f"{table}.{name}" for name in self.states]

    def _process_noise(self, instant: Names, stepping: Names) -> tuple[Symbolic, Symbolic]:
        n = len(self.states)
        if (Q := self._covariance("Q", n, stepping)) is not None:
            return SX(n, n), Q
        noise = _variances(
            self._std(f"states.{name}.noise", state.noise, instant if self.continuous else stepping)
            for name, state in self._config.states.items()
        )
        return (noise, SX(n, n)) if self.continuous else (SX(n, n), noise)

    def _sensors(self, names: Names) -> tuple[Symbolic, Symbolic]:
        sensors, k = self._config.measurements.items(), len(self.measurements)
        if (H := self._matrix("H", k, len(self.states), names)) is not None:
            h = casadi.densify(H @ self.x)
        else:
            h = _column(
                self._parse(f"measurements.{n}.equals", m.equals, names) for n, m in sensors
            )
        if (R := self._covariance("R", k, names)) is None:
            R = _variances(self._sensor_std(name, sensor, names) for name, sensor in sensors)
        elif self.learned:
            key = f"measurements.{next(iter(self.learned))}.learn"
            raise self._config.fault(key, "this needs the measurement's `std`, not matrices.R.")
        return h, R

    def _sensor_std(self, name: str, sensor: Measurement, names: Names) -> Symbolic:
        """Learning starts from a constant std. One that varies stays, as the least it can be."""
        std = self._std(f"measurements.{name}.std", sensor.std, names)
        if not sensor.learn:
            return std
        (low, high), level = sensor.learn, f"std({name})"
        self.defaults[level] = min(max(float(std), low), high) if std.is_constant() else low
        return names[level] if std.is_constant() else casadi.fmax(casadi.fabs(std), names[level])

    def _outputs(self, instant: Names) -> Symbolic:
        names = dict(instant)
        for name, output in self._config.outputs.items():
            names[name] = self._parse(f"outputs.{name}", output.equals, names)
        return _column(names[name] for name in self.outputs)

    def _prior(self, names: Names) -> tuple[list[list[Symbolic]], Symbolic]:
        """Return each state's choices of starting value, and the starting covariance."""
        states = self._config.states.items()
        choices = [
            [self._parse(f"states.{name}.initial", choice, names) for choice in state.initial]
            for name, state in states
        ]
        if (P0 := self._covariance("P0", len(self.states), names)) is None:
            P0 = _variances(self._std(f"states.{n}.std", s.std, names) for n, s in states)
        return choices, P0

    def _parse(self, key: str, text: float | str | None, names: Names) -> Symbolic:
        if text is None:
            expected = "a standard deviation" if key.endswith("std") else "an expression"
            raise self._config.fault(key, f"this key is required; expected {expected}.")
        if self._terms and isinstance(text, str):
            # A term may stand wherever all that it is made of may.
            allowed = {symbol.element_hash() for symbol in names.values()}
            names = {
                name: term
                for name, term in self._terms.items()
                if all(symbol.element_hash() in allowed for symbol in casadi.symvar(term))
            } | dict(names)
        try:
            # An output keeps its cusps: `System` gives it an honest std there.
            return parse(text, names, flat=not key.startswith("outputs."))
        except ExpressionError as error:
            raise self._config.fault(key, str(error)) from None

    def _std(self, key: str, text: float | str | None, names: Names) -> Symbolic:
        std = self._parse(key, text, names)
        if std.is_constant() and not 0 <= float(std) < 1e150:
            problem = f"expected a standard deviation, from 0 to 1e150; found {float(std):g}."
            raise self._config.fault(key, problem)
        if not std.is_constant():
            self.noises[key] = std
        return std

    def _matrix(self, name: str, height: int, width: int, names: Names) -> Symbolic | None:
        rows = getattr(self._config.matrices, name)
        if rows is None:
            return None
        if len(rows) != height or any(len(row) != width for row in rows):
            found = " or ".join(sorted({str(len(row)) for row in rows})) or "0"
            problem = f"expected {height} rows of {width}; found {len(rows)} rows of {found}."
            raise self._config.fault(f"matrices.{name}", problem)
        numbers = [[0 if isinstance(entry, str) else entry for entry in row] for row in rows]
        matrix = SX(casadi.DM(np.reshape(numbers, (height, width))))
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                if isinstance(entry, str):
                    matrix[i, j] = self._parse(f"matrices.{name}.{i}.{j}", entry, names)
        return casadi.sparsify(matrix)

    def _covariance(self, name: str, size: int, names: Names) -> Symbolic | None:
        matrix = self._matrix(name, size, size, names)
        if matrix is None or size == 0:
            return matrix
        step = self.options.period or 0.1  # any step shows a slip of sign or place
        trial = casadi.substitute(matrix, self.dt, SX(step))
        if trial.is_constant() and (problem := covariance_fault(casadi.evalf(trial).full())):
            raise self._config.fault(f"matrices.{name}", f"expected a covariance, but {problem}.")
        matrix = (matrix + matrix.T) / 2
        if not trial.is_constant():
            self.noises[f"matrices.{name}"] = matrix
        return matrix


def _asked_if_known(config: Config) -> set[str]:
    text = str(config.model_dump(include=Config.model_fields.keys() - _NOT_THE_MODEL))
    return set(re.findall(r"\bknown\s*\(\s*(\w+)\s*\)", text))


def _timeouts(config: Config, asked: set[str]) -> dict[str, float]:
    """Return the timeout of each input that has one, or of which the equations ask `known`."""
    inputs = config.inputs.items()
    return {n: item.timeout or math.inf for n, item in inputs if item.timeout or n in asked}


def covariance_fault(matrix: np.ndarray) -> str | None:
    """Say why a matrix is not a covariance, at any scale of units; None if it is one."""
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        return "a variance on its diagonal is negative or not finite"
    std = np.sqrt(matrix.diagonal())
    scale = np.outer(std, std)
    if (abs(matrix - matrix.T) > 1e-9 * np.maximum(scale, abs(matrix))).any():
        return "it is not symmetric"
    if (abs(matrix) > scale * (1 + 1e-6)).any():
        return "it is not positive semi-definite: it has a correlation beyond 1"
    if np.linalg.eigvalsh(matrix / np.where(scale > 0, scale, 1))[0] < -1e-6:
        return "it is not positive semi-definite"
    return None


def _is_affine(expression: Symbolic, x: Symbolic) -> bool:
    if casadi.depends_on(casadi.jacobian(expression, x), x):
        return False
    # sign(x) and x > 0 have a constant derivative, and are still not linear.
    function = casadi.Function("f", casadi.symvar(expression), [expression])
    nodes = casadi.vertsplit(function.instructions_sx())
    return not any(node.op() in _SWITCHES and casadi.depends_on(node, x) for node in nodes)


def _by_name(names: Iterable[str], symbols: Symbolic) -> dict[str, Symbolic]:
    return {name: symbols[i] for i, name in enumerate(names)}


def _column(entries: Iterable[Symbolic]) -> Symbolic:
    return casadi.vertcat(SX(0, 1), *entries)


def _variances(stds: Iterable[Symbolic]) -> Symbolic:
    return casadi.sparsify(casadi.diag(_column(stds) ** 2))
