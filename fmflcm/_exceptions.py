"""The errors and the warning that users may catch."""


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and a remedy."""


class FitError(RuntimeError):
    """No start gave a usable fit. The message names the cause and a remedy."""


class FMFLCMWarning(UserWarning):
    """The work went on, but something deserves a look."""
