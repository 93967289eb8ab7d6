"""The report's part on a calibration: prior beside posterior, and observed beside computed."""

from collections.abc import Iterator, Mapping

from goafem_dolfinx.output.markup import figure, table, tag
from goafem_dolfinx.results.result import Result

_MOST_ROWS = 40


def calibration(result: Result, images: Mapping[str, bytes]) -> Iterator[str]:
    """What the observations have taught of the parameters, and how well they are met."""
    if not (posterior := result.posterior):
        return
    yield tag("h2", "What the observations say of the inputs")
    yield tag("p", "All answers and maps in this report take the observations into account.")
    yield figure(
        images.get("posterior"),
        "Prior and posterior of each input",
        "Each input before the observations (the prior, in grey) and after them (the posterior).",
    )
    inputs, rows = result._solution.inputs, []
    for m, after in enumerate(posterior.parameters.values()):
        before = inputs.value(m, inputs.distributions(m).quantile([0.05, 0.5, 0.95]))
        rows.append([inputs.label(m), *_range(*before), *_range(*after[2:])])
    if rows:
        yield table(["Input", "Median before", "5% to 95%", "Median after", "5% to 95%"], rows)

    yield tag("h2", "Observed and computed")
    yield figure(
        images.get("observations"),
        "Observed against computed values",
        "The calibrated model beside each observation. If it fits, about 19 of 20 misfits lie in "
        "the grey band. The bars span 90% of the posterior. The left picture leaves out any "
        "observations whose noise is of another order of size than that of most.",
    )
    fits = list(posterior.observations.items())
    if is_long := len(fits) > _MOST_ROWS:
        fits = sorted(fits, key=lambda pair: -abs(pair[1].misfit))[:_MOST_ROWS]
    rows = [
        [
            name,
            f"{f.observed:.8g}",
            f"{f.noise:.4g}",
            _near(f.computed.mean, f.noise),
            f"{f.misfit:+.1f}",
        ]
        for name, f in fits
    ]
    yield table(["Observation", "Observed", "Noise", "Computed", "Misfit, in noises"], rows)
    text = f"These are the {_MOST_ROWS} largest misfits; result.json has all. " * is_long
    text += (
        f"The logarithm of the evidence is {posterior.log_evidence:.1f}. Of two models for the "
        "same observations, the one with more is the more likely."
    )
    yield tag("p", text, "note")


def _range(low: float, median: float, high: float) -> list[str]:
    return [_near(median, high - low), f"{_near(low, high - low)} to {_near(high, high - low)}"]


def _near(value: float, spread: float) -> str:
    """A value to two digits of its spread, and to two of its own at least."""
    digits = len(f"{abs(value) / spread:.0f}") + 2 if abs(value) >= spread > 0 else 2
    return f"{float(f'{value:.{min(digits, 12)}g}'):.12g}"
