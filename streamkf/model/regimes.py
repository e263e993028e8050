"""A config's regimes and events, as expressions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
from casadi import SX

from streamkf.model.expressions import Symbolic
from streamkf.model.functions import call, size_of
from streamkf.model.names import REGIME, check_one_of
from streamkf.model.reader import Names, Reader
from streamkf.model.schema import Config, Event, Regime


class Trigger(NamedTuple):
    """What makes a regime begin, or an event happen. Regimes go by their numbers."""

    after: list[int]
    when: Symbolic | None
    since: Symbolic | None
    lasting: Symbolic
    enters: int | None = None
    once: bool = False


class Jump(NamedTuple):
    """What entering a regime does:  x⁺ = choice of `values` + noise of covariance W."""

    values: list[list[Symbolic]]
    """For each state. The first that can be computed wins, and the last is the state itself."""
    slopes: list[list[Symbolic]]
    """The row of the Jacobian that goes with each of those."""
    W: Symbolic


def in_force(config: Config, reader: Reader, base: Names) -> dict[str, Symbolic]:
    """Return `during(NAME)` for each regime, and the names whose values depend on the regime."""
    names: dict[str, Symbolic] = {}
    for number, (title, regime) in enumerate(config.regimes.items()):
        key, own = f"regimes.{title}.parameters", {}
        for name, text in regime.parameters.items():
            check_one_of(config, f"{key}.{name}", name, [*config.parameters, *config.inputs])
            if not size_of(base[name]):
                raise config.fault(f"{key}.{name}", "a regime cannot change a rotation.")
            own[name] = reader.vector(f"{key}.{name}", text, base, size_of(base[name]))
        for name, text in config.parameters.items():  # those made of others follow them
            if name not in own and isinstance(text, str) and any(other in text for other in own):
                own[name] = reader.value(f"parameters.{name}", text, {**base, **own})
        names[f"during({title})"] = during = base[REGIME] == number
        for name, value in own.items():
            if not (size_of(value) and (value - base[name]).is_zero()):
                names[name] = call("where", [during, value, names.get(name, base[name])], {})
    return names


class Regimes:
    """`names` is all that a condition may use. The rest is the model's own."""

    def __init__(
        self,
        config: Config,
        reader: Reader,
        names: Names,
        initial: Sequence[Sequence[Symbolic]],
        P0: Symbolic,
    ) -> None:
        self._config, self._reader, self._names = config, reader, names
        self._initial, self._P0 = initial, P0
        self.names, self.events = tuple(config.regimes), tuple(config.events)
        self.have_conditions = all(r.when is not None for r in list(config.regimes.values())[1:])
        """Whether `when` alone can reach them all. Only `imm` runs without that."""
        self.entries = [self._entry(name, regime) for name, regime in config.regimes.items()]
        self.causes = [self._cause(name, event) for name, event in config.events.items()]
        self.jumps = {
            number: self._jump(f"regimes.{name}", regime)
            for number, (name, regime) in enumerate(config.regimes.items())
            if regime.restart or regime.widen
        }

    def _entry(self, name: str, regime: Regime) -> Trigger:
        if regime.when is None and name != self.names[0] and self._config.filter.kind != "imm":
            problem = "this key is required, as only the first regime is entered without it"
            advice = "unless filter.kind is 'imm'"
            raise self._config.fault(f"regimes.{name}.when", f"{problem}, {advice}.")
        if name in regime.after:
            problem = "a regime cannot follow itself; lead back to it through another."
            raise self._config.fault(f"regimes.{name}.after", problem)
        return self._trigger(f"regimes.{name}", regime, [n for n in self.names if n != name])

    def _cause(self, name: str, event: Event) -> Trigger:
        key = f"events.{name}"
        if (event.when is None) == (event.enters is None):
            raise self._config.fault(key, "expected either `when` or `enters`.")
        trigger = self._trigger(key, event, self.names)._replace(once=event.once)
        if event.enters is None:
            return trigger
        check_one_of(self._config, f"{key}.enters", event.enters, self.names)
        return trigger._replace(enters=self.names.index(event.enters))

    def _trigger(self, key: str, table: Regime | Event, usual: Sequence[str]) -> Trigger:
        for name in table.after:
            check_one_of(self._config, f"{key}.after", name, self.names)
        is_weighed = isinstance(table, Regime) and self._config.filter.kind == "imm"
        if table.when is None and (table.since or (table.lasting and not is_weighed)):
            idle = "since" if table.since else "lasting"
            raise self._config.fault(f"{key}.{idle}", "this goes with `when`.")
        lasting = self._reader.parse(f"{key}.lasting", table.lasting, self._names)
        if lasting.is_constant() and float(lasting) < 0:
            raise self._config.fault(f"{key}.lasting", "expected 0 or more seconds.")
        when, since = (self._condition(f"{key}.{k}", getattr(table, k)) for k in ("when", "since"))
        after = [self.names.index(name) for name in table.after or usual]
        return Trigger(after, when, since, lasting)

    def _condition(self, key: str, text: str | None) -> Symbolic | None:
        return None if text is None else self._reader.parse(key, text, self._names)

    def _jump(self, key: str, regime: Regime) -> Jump:
        reader, space = self._reader, self._reader.space
        n = space.x.numel()
        values, W = [[x] for x in casadi.vertsplit(space.x)], SX(n, n)
        slopes = [[row] for row in casadi.vertsplit(SX.eye(n))]
        for table in ("restart", "widen"):
            for name in getattr(regime, table):
                check_one_of(self._config, f"{key}.{table}", name, space.rows)
        anew = [
            i for name, text in regime.restart.items() if text is None for i in space.rows[name]
        ]
        if anew:
            W[anew, anew] = self._P0[anew, anew]
        for i in anew:
            values[i][:0], slopes[i][:0] = self._initial[i], [SX(1, n)] * len(self._initial[i])
        for name, text in regime.restart.items():
            if text is not None:
                value = reader.state(f"{key}.restart.{name}", text, self._names)
                numbers, slope = space.numbers(value), space.slope(value)
                for place, i in enumerate(space.rows[name]):
                    values[i][:0], slopes[i][:0] = [numbers[place]], [slope[place, :]]
        for name, text in regime.widen.items():
            rows = space.rows[name]
            stds = space.numbers(reader.vector(f"{key}.widen.{name}", text, self._names, len(rows)))
            for i, std in zip(rows, casadi.vertsplit(stds), strict=True):
                if std.is_constant() and not 0 <= float(std) < 1e150:
                    raise self._config.fault(
                        f"{key}.widen.{name}", "expected a standard deviation."
                    )
                W[i, i] += std**2
        return Jump(values, slopes, casadi.sparsify(W))


def leaving_rates(
    config: Config, reader: Reader, known: Names, u: Symbolic, regimes: Regimes
) -> Any:
    """Return the function from the inputs to the rate at which regime i becomes j, under `imm`.

    A regime is left at 1 / `dwell` a second, for each that may follow it alike. Rows add up to 0.
    """
    if config.filter.kind != "imm":
        return None
    if (count := len(regimes.names)) < 2:
        raise config.fault("filter.kind", "'imm' needs two or more [regimes] to weigh.")
    rates, first = SX(count, count), config.regimes[regimes.names[0]]
    # Conditions never lead back to a first regime that has none, and the chain keeps to that.
    is_left_for_good = regimes.have_conditions and first.when is None and not first.after
    for i, (name, regime) in enumerate(config.regimes.items()):
        dwell = reader.parse(f"regimes.{name}.dwell", regime.dwell, known)
        dwell = casadi.substitute(dwell, known[REGIME], SX(i))
        if dwell.is_constant() and not float(dwell) > 1e-300:
            raise config.fault(f"regimes.{name}.dwell", "expected more than 0 seconds.")
        if onward := [j for j in range(is_left_for_good, count) if i in regimes.entries[j].after]:
            rate = casadi.if_else(dwell > 0, 1 / dwell, math.nan)
            rates[i, onward], rates[i, i] = rate / len(onward), -rate
    return casadi.Function("rates", [u], [rates])
