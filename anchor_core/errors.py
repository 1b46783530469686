"""The error that is the user's to fix."""


class InputError(ValueError):
    """A file, option or request is wrong. The message names the place, the cause and the cure."""
