"""The steps by which a model derives, from ``mu``, the measure that all its terms see.

A derivation takes a `Supply` of tensors and returns a function from a measure to a measure.
"""


def selected_by_row(supply):
    kept = supply.constant(*supply.replicas, supply.particles, 1) > -0.4
    return lambda mu: mu.where(kept)


def selected_by_last_coordinate(supply):
    """It is a label if the model has constant coordinates, and otherwise the selection jumps."""
    return lambda mu: mu.where(lambda y: y[..., -1:] > -0.6)


def weighted_by_row(supply):
    log_weights = supply.parameter(supply.particles, 1)
    return lambda mu: mu.weighted(log_weights)


def weighted(supply):
    phase = supply.parameter(supply.d)
    return lambda mu: mu.weighted(lambda y: (y + phase).sin().mean(-1, keepdim=True))


def mapped(supply):
    phase = supply.parameter(supply.d)
    return lambda mu: mu.map(lambda y: y + 0.3 * (y + phase).sin())


DERIVATIONS = {
    make.__name__: make
    for make in (selected_by_row, selected_by_last_coordinate, weighted_by_row, weighted, mapped)
}
