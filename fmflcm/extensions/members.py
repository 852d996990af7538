"""What the members that the additions give to `Result` stand on."""

from fmflcm._resources import on_one_thread
from fmflcm.extensions.completion import completed
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.record import Record
from fmflcm.tables import Tables


class Members(Tables):
    """The base of each class that holds such members. None of them has instances of its own.

    `result.py` lists their members, and `Result` takes each one over when it is first used.
    """

    @property
    def _record(self) -> Record:
        """The whole record. A new fit is completed here, when an addition first asks for it."""
        if self._fitted.given:
            self._fitted = on_one_thread(completed, self._fitted)
        assert isinstance(self._fitted, Record)
        return self._fitted

    @property
    def _estimate(self) -> ExtendedEstimate:
        return self._record.estimate
