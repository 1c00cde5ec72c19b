"""The model numbers that an environment variable chooses."""

import os


def chosen_models(variable, default):
    """The numbers in a list such as ``3,10-19``, or ``default`` if the variable is not set."""
    if variable not in os.environ:
        return default
    spans = [part.split("-") for part in os.environ[variable].split(",")]
    return [number for span in spans for number in range(int(span[0]), int(span[-1]) + 1)]
