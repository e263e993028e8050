"""Turn a config's texts into expressions, with errors that name their keys."""

from collections.abc import Mapping

import casadi
import numpy as np
from casadi import SX

from streamkf.model.expressions import Symbolic, parse
from streamkf.model.functions import ExpressionError, Value, kind, size_of
from streamkf.model.rotations import Rotation, rotation
from streamkf.model.schema import Config
from streamkf.model.space import Space
from streamkf.model.tables import tables_of

Names = Mapping[str, Value]


class Reader:
    """Each method takes the names that its key may use."""

    def __init__(self, config: Config, space: Space, dt: Symbolic) -> None:
        self._config, self.space, self._dt = config, space, dt
        self.tables = tables_of(config)
        self.terms: dict[str, Value] = {}
        self.noises: dict[str, Symbolic] = {}
        """Each std and covariance that is not constant, by its key."""
        self._parts = {
            (table, part): (name, place, len(parts))
            for table in ("states", "inputs", "measurements", "outputs")
            for name, parts in config.vectors(table).items()
            for place, part in enumerate(parts)
        }

    def parse(self, key: str, text: float | str | None, names: Names) -> Symbolic:
        """Return the number at a key."""
        return self.space.numbers(self.number(key, text, names))

    def number(self, key: str, text: float | str | None, names: Names) -> Symbolic:
        """Return it with the rotations' errors left in, for `Space.slope`.

        At the key of a vector's part, the expression may be the whole vector's.
        """
        table, name, *rest = *key.split("."), ""
        whole, place, size = self._parts.get((table, name), (name, 0, 1))
        key = ".".join([table, whole, *rest[:-1]]).rstrip(".")
        if whole in self.space.rotations and key == f"states.{whole}.initial":
            return self.space.numbers(self.rotation(key, text, names))[place]
        return self.vector(key, text, names, size)[place]

    def vector(self, key: str, text: float | str | None, names: Names, size: int) -> Symbolic:
        """Return a column of this size. One number stands for all."""
        return self._sized(key, self.value(key, text, names), size)

    def rotation(self, key: str, text: float | str | None, names: Names) -> Rotation:
        """Return a rotation, which may be written as its vector."""
        value = self.value(key, text, names)
        if size_of(value) == 1 and not value.is_zero():
            raise self._config.fault(key, "expected a rotation or its vector; found a number.")
        return value if isinstance(value, Rotation) else rotation(self._sized(key, value, 3))

    def state(self, key: str, text: float | str, names: Names) -> Value:
        """Return a new value for the state, the vector or the rotation that a key ends in."""
        name = key.rpartition(".")[2]
        if name in self.space.rotations:
            return self.rotation(key, text, names)
        if self.space.rows[name][0] in self.space.turning:
            raise self._config.fault(key, "a rotation is set as a whole, not part by part.")
        return self.vector(key, text, names, len(self.space.rows[name]))

    def value(self, key: str, text: float | str | None, names: Names) -> Value:
        """Return a number, a vector or a rotation."""
        if text is None:
            expected = "a standard deviation" if key.endswith("std") else "an expression"
            raise self._config.fault(key, f"this key is required; expected {expected}.")
        if self.terms and isinstance(text, str):
            # A term may stand wherever all that it is made of may.
            allowed = _symbols(*names.values())
            terms = self.terms.items()
            names = {n: term for n, term in terms if _symbols(term) <= allowed} | dict(names)
        try:
            # An output keeps its cusps: `System` gives it an honest std there.
            return parse(text, names, self.tables, flat=not key.startswith("outputs."))
        except ExpressionError as error:
            raise self._config.fault(key, str(error)) from None

    def _sized(self, key: str, value: Value, size: int) -> Symbolic:
        if size_of(value) not in (1, size):
            problem = f"expected {kind(SX(size, 1))}; found {kind(value)}."
            is_declared = (
                size == 1 and size_of(value) and key.startswith(("outputs", "measurements"))
            )
            raise self._config.fault(key, problem + " Add `vector = true`." * bool(is_declared))
        return casadi.repmat(value, size // value.numel(), 1)

    def std(self, key: str, text: float | str | None, names: Names) -> Symbolic:
        std = self.parse(key, text, names)
        if std.is_constant() and not 0 <= float(std) < 1e150:
            problem = f"expected a standard deviation, from 0 to 1e150; found {float(std):g}."
            raise self._config.fault(key, problem)
        if not std.is_constant():
            self.noises[key] = std
        return std

    def matrix(self, name: str, height: int, width: int, names: Names) -> Symbolic | None:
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
                    matrix[i, j] = self.parse(f"matrices.{name}.{i}.{j}", entry, names)
        return casadi.sparsify(matrix)

    def covariance(self, name: str, size: int, names: Names) -> Symbolic | None:
        matrix = self.matrix(name, size, size, names)
        if matrix is None or size == 0:
            return matrix
        step = self._config.filter.period or 0.1  # any step shows a slip of sign or place
        trial = casadi.substitute(matrix, self._dt, SX(step))
        if trial.is_constant() and (problem := covariance_fault(casadi.evalf(trial).full())):
            raise self._config.fault(f"matrices.{name}", f"expected a covariance, but {problem}.")
        matrix = (matrix + matrix.T) / 2
        if not trial.is_constant():
            self.noises[f"matrices.{name}"] = matrix
        return matrix


def _symbols(*values: Value) -> set[int]:
    parts = (p for v in values for p in ((v.q, v.error) if isinstance(v, Rotation) else (v,)))
    return {symbol.element_hash() for symbol in casadi.symvar(casadi.veccat(*parts))}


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
