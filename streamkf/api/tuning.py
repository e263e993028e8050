"""Fit a config's numbers to stored sources: `streamkf.tune`, and what `streamkf tune` shares."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from streamkf.analysis.tuning.fit import Fit, fit
from streamkf.analysis.tuning.knobs import choose_knobs
from streamkf.analysis.tuning.likelihood import Trial
from streamkf.api.sources import SourceLike, configured, load_sources
from streamkf.model.loader import ConfigLike, load
from streamkf.model.schema import Config
from streamkf.service.offline import read_columns, refuse_endless
from streamkf.source import Source

log = logging.getLogger(__name__)


class Tuning:
    """What `tune` found."""

    def __init__(self, config: Config, result: Fit) -> None:
        self._config, self._result = config, result

    @property
    def config(self) -> Config:
        """The config with the settings, the mappings and the fitted numbers in it."""
        return self._config

    @property
    def fitted(self) -> dict[str, float]:
        """The numbers, by their dotted keys."""
        return self._result.fitted

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """None for a number that has none."""
        return {key: self._result.standard_errors.get(key) for key in self.fitted}

    @property
    def undetermined(self) -> dict[str, str]:
        """The numbers that the data cannot determine, and why."""
        return self._result.undetermined

    @property
    def log_likelihood(self) -> float:
        """The greatest that was found."""
        return self._result.log_likelihood

    @property
    def warnings(self) -> list[str]:
        """Signs that the numbers, though the likeliest, are not to be trusted."""
        return self._result.warnings

    def __repr__(self) -> str:
        result = self._result
        lines = [f"Tuning of {self.config.name!r}, on {result.readings:,} readings"]
        for knob in result.knobs:
            error, why = result.standard_errors.get(knob.key), self.undetermined.get(knob.key)
            value = f"{self.fitted[knob.key]:.6g}" + (f" ± {error:.2g}" if error else "")
            lines.append(f"  {knob.key} = {value} (was {knob.given:.6g}){f': {why}' * bool(why)}")
        return "\n".join(lines + [f"  warning: {warning}" for warning in self.warnings])


def tune(
    config: ConfigLike,
    *sources: SourceLike,
    fit: str | Sequence[str] = "noise",
    settings: Mapping[str, Any] | None = None,
    mappings: Mapping[str, str | None] | None = None,
) -> Tuning:
    """Fit a config's numbers to stored sources or data frames, as `streamkf tune` does.

    With no sources it reads the config's own. `fit`, `settings` and `mappings` stand for `--fit`,
    `--set` and `--map`.
    """
    loaded, made = load_sources(config, sources, settings, mappings)
    refuse_endless(made)
    result = fit_to_sources(loaded, [fit] if isinstance(fit, str) else list(fit), made)
    for warning in result.warnings:
        log.warning("%s", warning)
    if sources:  # the result keeps the config's own, since a frame cannot be written in it
        lasting = {k: v for k, v in (settings or {}).items() if not k.startswith("sources.")}
        loaded = configured(config, lasting, mappings)
    return Tuning(load(loaded, result.settings), result)


def fit_to_sources(
    config: Config,
    keys: Sequence[str],
    sources: Sequence[Source] | None = None,
    say: Callable[[str], None] = log.info,
    on_trial: Callable[[Trial], None] = lambda trial: None,
) -> Fit:
    """Read the sources, by default the config's, and fit the numbers at `keys` to them."""
    knobs = choose_knobs(config, keys)  # first, so that a wrong key need not wait for a long log
    columns = read_columns(config, sources)
    say(f"{config.name}: fitting {len(knobs)} of its numbers to {len(columns.times):,} samples")
    return fit(load(config, columns.settings()), columns.times, columns.values, keys, on_trial)
