"""Every member that the folders add to `Result`. Only type checkers and editors read this."""

from fmflcm.extensions.adaptive.calibration import CalibrationMembers
from fmflcm.extensions.forecasts.backtest import BacktestMembers
from fmflcm.extensions.forecasts.prediction import PredictionMembers
from fmflcm.report.output import OutputMembers
from fmflcm.report.plots import PlotMembers


class AllMembers(
    BacktestMembers,
    CalibrationMembers,
    OutputMembers,
    PlotMembers,
    PredictionMembers,
):
    """The tables come with the plots and the output, which read them."""
