"""The error that is the user's to fix."""


class InputError(ValueError):
    """A file, option or request is wrong. The message names the place, the cause and the cure."""


class Conflict(InputError):
    """A request is well formed, but clashes with what is there."""
