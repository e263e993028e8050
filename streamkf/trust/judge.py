"""From a run's evidence to its findings. Status, summary, page and report all show these."""

from collections.abc import Iterator, Mapping

from streamkf.estimation.stream import StreamEstimator
from streamkf.findings import Finding, Verdict
from streamkf.trust.health import mean_square_bounds
from streamkf.trust.residuals import GATE, Residuals
from streamkf.trust.tally import Tally
from streamkf.words import DROPPED, plus_minus, rounded

FEWEST = 20
"""Measurements from which anything can be said."""

# Mean squares, where 1 is honest. At the first of each pair the 95% band holds 88% of the errors.
_TOO_LARGE, _FAR_TOO_LARGE, _TOO_SMALL = 1.6, 4.0, 0.25
_PATTERN, _STRONG_PATTERN = 1.4, 8.0  # for sums of innovations: over their size; and in itself
_SPELL = 45.0  # the square of one such sum; chance gives it once in 10¹⁰
_RUN = 10  # outliers in a row
_FEW, _MANY, _MOST = 0.02, 0.05, 0.5  # shares of the readings or samples
_LONG = 0.2  # of the run's time
_NEAR = 5.0  # seconds at most, from a gap to an extreme that may really lie in it


def judge(estimator: StreamEstimator, tally: Tally, dropped: Mapping[str, int]) -> list[Finding]:
    """Return the findings on the estimates that the tally has examined."""
    return [
        *_implausible(estimator, tally),
        *_out_of_range(estimator, tally),
        *_flatlines(estimator, tally),
        *_fit(estimator, tally),
        *_gaps(estimator, tally),
        *_upsets(estimator, tally, dropped),
        *_habits(estimator, tally),
    ]


def _grade(is_wrong: bool) -> Verdict:
    return "wrong" if is_wrong else "doubtful"


def _fit(estimator: StreamEstimator, tally: Tally) -> Iterator[Finding]:
    if (count := sum(residuals.count for residuals in tally.residuals.values())) < FEWEST:
        text = f"Too few measurements to judge the filter by: there are {count}."
        yield Finding("too_few", None, text, "doubtful")
        return
    model = estimator.life.filter.model
    # Noise that follows the state is a bound for the worst case, and learned noise is already fitted.
    is_generous = bool({"Q", "R"} & set(model.varying))
    for name, residuals in tally.residuals.items():
        if found := _misfit(name, residuals, is_generous or name in model.learned):
            yield found


def _misfit(name: str, residuals: Residuals, is_generous: bool) -> Finding | None:
    """Name the one cause that best explains a sensor's innovations."""
    count, size = residuals.count, residuals.size
    low, high = mean_square_bounds(count)
    coherence = max(
        (power for power, sums in residuals.coherence() if power > mean_square_bounds(sums)[1]),
        default=0.0,
    )
    inside = f"{residuals.inside / count:.0%} of its readings are where 95% should be"
    tune = "`streamkf tune` fits the noise levels to this data."
    suspects = "Check the units, signs and axes of the channels, and then the equations"
    run, since, until = residuals.longest_run

    if coherence > max(_TOO_LARGE, _PATTERN * size):
        text = f"The errors of {name} have a pattern that the model misses: one foretells the next"
        text += f", and {inside}. {suspects}; or the sensor may smooth or repeat its readings."
        is_wrong = coherence > _STRONG_PATTERN and size > 2.5
        return Finding("pattern", name, text, _grade(is_wrong))
    if residuals.beyond > max(_MANY * count, 5) and residuals.inside > 0.8 * count:
        text = f"Many readings of {name} are outliers: {residuals.beyond:,} of {count:,}."
        return Finding("outliers", name, f"{text} Check the sensor and its wiring.", "doubtful")
    if size > max(_TOO_LARGE, high):
        text = f"The error bands are too narrow: {name} scatters more than expected, and {inside}."
        return Finding("noise", name, f"{text} {tune}", _grade(size > _FAR_TOO_LARGE))
    if run >= _RUN:
        text = (
            f"From {since:.2f} s to {until:.2f} s, {run:,} readings of {name} in a row were over "
        )
        text += f"{GATE:.0f} deviations from the estimate. One of the two is wrong there."
        return Finding("outliers", name, text, "doubtful")
    if residuals.worst_spell[0] > _SPELL:
        text = f"For a while from {residuals.worst_spell[1]:.2f} s, {name} stayed to one side of "
        text += "the estimate, which may be outside its band there. Look at the inputs then."
        return Finding("pattern", name, text, "doubtful")
    if residuals.wild:
        text = f"A few wild readings of {name}, {residuals.wild:,} in all, pull the estimate about."
        advice = "--set filter.outliers=downweight takes the weight off them."
        return Finding("outliers", name, f"{text} {advice}", "doubtful")
    if size < min(_TOO_SMALL, low) and not is_generous:
        text = f"{name} is quieter than the filter expects, so the error bands are too wide."
        return Finding("noise", name, f"{text} {tune}", "doubtful")
    return None


def _implausible(estimator: StreamEstimator, tally: Tally) -> Iterator[Finding]:
    quantities, units = tally.quantities, estimator.config.units
    counts = dict(quantities.implausible)
    figures = {name: figure for name, (_, figure) in quantities.furthest.items()}
    for figure in quantities.headlines.values():  # what is quoted has no excuse in its deviation
        low, high = quantities.plausible.get(figure.name, (figure.value,) * 2)
        if figure.value < low or figure.value > high:
            counts[figure.name], figures[figure.name] = tally.examined, figure
    for name, (_, value, std, time) in figures.items():
        (low, high), unit = quantities.plausible[name], units.get(name, "")
        text = (
            f"{name} is {plus_minus(value, std, unit)} at {time:.2f} s, where {low:g} to {high:g} "
        )
        text += "is plausible. Check the units of the time and of the channels."
        if counts[name] > _FEW * tally.examined:
            yield Finding("implausible", None, text, "wrong")
        elif counts[name] >= _RUN:
            yield Finding("implausible", None, text, "doubtful")


def _out_of_range(estimator: StreamEstimator, tally: Tally) -> Iterator[Finding]:
    for name, outside in estimator.ranges.outside.items():
        inside = tally.flatlines[name].rows if name in tally.flatlines else 0
        if name in estimator.config.inputs:  # which holds through the rows that it was missing from
            inside = max(0, tally.estimates - outside) if estimator.ranges.has_fitted(name) else 0
        share = outside / (outside + inside + tally.estimates - tally.examined)
        if share > _FEW:
            text = f"{share:.0%} of the values of {name} are out of its range. "
            yield Finding(
                "out_of_range", name, text + estimator.ranges.advice(name), _grade(share > _MOST)
            )


def _flatlines(estimator: StreamEstimator, tally: Tally) -> Iterator[Finding]:
    units = estimator.config.units
    for name, flatlines in tally.flatlines.items():
        for kind, flat in (("saturated", flatlines.saturated), ("stuck", flatlines.stuck)):
            if flat:
                value, seconds = (
                    rounded(flat.value, units.get(name, "")),
                    rounded(flat.seconds, "s"),
                )
                text = f"{name} seems {kind}: it stays at {value} for {seconds} from {flat.start:.2f} s,"
                text += f" with none of its noise. `--set channels.{name}.missing=VALUE` leaves a value out."
                yield Finding(kind, name, text, "doubtful")
                break
    rows = [flatlines.rows for flatlines in tally.flatlines.values()]
    if rows and min(rows) >= FEWEST and all(f.changes == 1 for f in tally.flatlines.values()):
        text = "No channel ever changes, so a sensor that is still cannot be told from a dead one."
        yield Finding("stuck", None, text, "doubtful")


def _gaps(estimator: StreamEstimator, tally: Tally) -> Iterator[Finding]:
    gaps, measured = tally.gaps, tally.measured
    if gaps.count:
        seconds, start = gaps.longest[0]
        text = f"There is a gap of {rounded(seconds, 's')} at {start:.2f} s"
        if gaps.count > 1:
            text += f", the longest of {gaps.count:,} that last {rounded(gaps.seconds, 's')} in all"
        hidden = [
            title
            for title, figure in tally.quantities.headlines.items()
            if not estimator.config.summary[title].last
            and any(
                -min(length, _NEAR) <= figure.time - begin <= length + min(length, _NEAR)
                for length, begin in measured.longest
            )
        ]
        if hidden:
            text += f". The {' and the '.join(hidden)} may have been in a gap"
        is_grave = hidden or (gaps.seconds > _MOST * gaps.span and estimator.config.summary)
        yield Finding("gap", None, f"{text}.", "doubtful" if is_grave else "good")
    last_measured = tally.measured.last
    coasted = (
        measured.seconds - gaps.seconds + max(0, gaps.last - last_measured - 10 * measured.interval)
    )
    if measured.interval and coasted > _LONG * (span := gaps.span - gaps.seconds) > 0:
        text = f"For {min(coasted / span, 1):.0%} of the time there was no measurement, and the "
        yield Finding(
            "coasted", None, text + "estimate is the model's prediction alone.", "doubtful"
        )


def _upsets(
    estimator: StreamEstimator, tally: Tally, dropped: Mapping[str, int]
) -> Iterator[Finding]:
    life = estimator.life
    if life.last_fault:
        times = "once" if life.resets == 1 else f"{life.resets:,} times"
        text = f"The estimate was restarted {times}, last because {life.last_fault}."
        is_wrong = life.breakdowns > max(2, tally.estimates / 1000)
        yield Finding("restart", None, text, _grade(is_wrong) if life.breakdowns else "good")
    for why, count in dropped.items():
        if count > max(_MANY * (tally.estimates + count), FEWEST) and why != "before_start":
            text = (
                f"Many samples were dropped: {count:,} {DROPPED.get(why, why.replace('_', ' '))}."
            )
            yield Finding("dropped", None, text, "doubtful")


def _habits(estimator: StreamEstimator, tally: Tally) -> Iterator[Finding]:
    """Say what the filter has learned of its sensors, and where it should be allowed to."""
    units, interval = estimator.config.units, tally.gaps.interval
    holds, noise = estimator.holds(), estimator.noise()
    for name, residuals in tally.residuals.items():
        flatlines = tally.flatlines[name]
        if holds.get(name, 0) > 1.5 * interval > 0 and residuals.count < 0.7 * tally.examined:
            text = f"{name} has a new value about every {rounded(holds[name], 's')}"
            yield Finding("repeats", name, f"{text}; a repeat in between is not a reading.")
        elif name not in holds and flatlines.rows > 3 * flatlines.changes > 3 * FEWEST:
            text = f"{name} repeats each value {flatlines.rows / flatlines.changes:.0f} times, and "
            text += "each counts as a reading. If it is a slow sensor's, say "
            yield Finding(
                "repeats", name, f"{text}--set measurements.{name}.max_hold=SECONDS.", "doubtful"
            )
        if name in noise:
            text = f"The noise of {name} is learned, and is {rounded(noise[name], units.get(name, ''))}."
            yield Finding("learned", name, text)
    for name, known in tally.known.items():
        if 0 < known < (1 - _FEW) * tally.examined - FEWEST:
            text = f"{name} was silent for {1 - known / tally.examined:.0%} of the samples, "
            yield Finding("silent", name, text + "and the filter did without it there.")
