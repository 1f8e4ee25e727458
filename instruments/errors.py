"""The errors that a user is meant to read. Each message gives a cause and a remedy."""


class InputError(ValueError):
    """A setting, argument or file is wrong. The command line exits with status 2."""


class InstrumentError(RuntimeError):
    """An instrument failed or could not be reached. The command line exits with status 3."""
