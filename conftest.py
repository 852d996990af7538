"""The rules that tests, doctests and chapters share."""

import os
from pathlib import Path

import pytest
from nbval.plugin import IPyNbCell

# Set before any kernel starts, so that chapters cannot download either.
os.environ["FMFLCM_OFFLINE"] = "1"
os.environ["FMFLCM_QUIET"] = "1"
DATA_IS_PROMISED = bool(os.environ.get("FMFLCM_DATA"))
INCOMPLETE = "the stored numbers need optional county files, which `fmflcm data --check` lists"

collect_ignore = ["book/_ext", "book/analyses"]


def pytest_configure(config):
    config.option.nbval_current_env = True
    config.option.nbval_sanitize_with = str(Path(__file__).parent / "tests" / "nbval-sanitize.cfg")


def pytest_itemcollected(item):
    if isinstance(item, IPyNbCell):
        chapter = item.parent
        if "counties" in item.cell.metadata.get("tags", ()):
            item.add_marker("counties")
        # nbval ignores pixels, which vary with the fonts, but not those of a glued figure.
        chapter.skip_compare = {*chapter.skip_compare, "application/papermill.record/image/png"}


def pytest_collection_modifyitems(items):
    if needy := [item for item in items if item.get_closest_marker("counties")]:
        from fmflcm import counties

        if not counties.available(complete=True):
            reason = "the county data is not available: set FMFLCM_DATA, or run `make book` online"
            reason = INCOMPLETE if counties.available() else reason
            for item in needy:
                item.add_marker(pytest.mark.skip(reason=reason))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    # Tests of the command line set a backend, which would leave the chapters without figures.
    os.environ.pop("MPLBACKEND", None)
    # nbval compares nothing for a cell that has never run, and so would pass it.
    if isinstance(item, IPyNbCell) and item.cell.source.strip() and not item.cell.execution_count:
        pytest.fail("This cell was never executed. Run `make book`.", pytrace=False)
    return (yield)


def forbid_skip(report):
    excused = hasattr(report, "wasxfail") or (report.skipped and INCOMPLETE in report.longrepr[2])
    if DATA_IS_PROMISED and report.skipped and not excused:
        report.outcome = "failed"
        report.longrepr = f"FMFLCM_DATA is set, so a skip is a failure. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return forbid_skip((yield))
