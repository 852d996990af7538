"""What every record holds beyond the paper's fit: a fingerprint, trends and averages."""

from dataclasses import fields, replace

from fmflcm.extensions.averages.averages import with_averages
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.fingerprint import fingerprint
from fmflcm.extensions.forecasts.trends import learn_trends
from fmflcm.extensions.record import Record
from fmflcm.fitted import Applied, Fitted
from fmflcm.panel import Panel
from fmflcm.uniform_visits import without_visits


def completed(fitted: Fitted) -> Record:
    """The whole record, from the copy of its panel that the fit kept, and no longer needs."""
    assert fitted.given
    record = fitted if isinstance(fitted, Record) else _extended(fitted, fitted.given)
    return replace(with_averages(record, fitted.given), given=None)


def for_new_rows(record: Record, panel: Panel, applied: Applied) -> Record:
    """`record` with what forecasts and refits must know of the `panel` that was fitted."""
    tables = record.tables | {"fingerprint": fingerprint(panel, record.typed_options.membership)}
    return replace(record, tables=tables, trends=learn_trends(record.estimate, panel, applied))


def _extended(fitted: Fitted, given: Panel) -> Record:
    """The record of a fit that used no addition."""
    panel = without_visits(given, fitted.uniform_visits)
    record = Record(**{f.name: getattr(fitted, f.name) for f in fields(fitted)})
    estimate = ExtendedEstimate.extending(fitted.estimate).remembering(panel)
    return for_new_rows(replace(record, estimate=estimate), panel, estimate.apply(panel))
