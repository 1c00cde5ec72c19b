"""Finding by how much time stamps were rounded when they were saved.

Frames at 30 Hz that are stamped 0.033, 0.067, 0.100 were taken at 1/30, 2/30 and 3/30. A run with a
step for each frame would otherwise reach every third stamp one step late.
"""

import math

import torch
from torch import Tensor

_MAX_DIGITS = 12
# A stamp that is this close to an even grid, as a share of the period, is on it.
_NEGLIGIBLE_SHARE = 2e-4
# Gaps that differ by more than this share of the period are taken to be meant.
_MAX_SHARE = 1 / 8
# The highest accepted probability that uneven stamps look like a rounded grid by chance.
MAX_CHANCE = 5e-4


def float_slacks(stamps: Tensor) -> Tensor:
    """By how much a time may miss each stamp: float32's rounding, but a small part of a gap."""
    gaps = _nearest_gaps(stamps)
    sizes = torch.maximum(stamps.abs(), torch.maximum(stamps[0].abs(), gaps))
    single = torch.minimum(2.0**-21 * sizes, (0.1 if were_float32(stamps) else 1e-5) * gaps)
    return torch.maximum(single, torch.minimum(2.0**-48 * sizes, 0.1 * gaps))


def were_float32(times: Tensor) -> bool:
    """Whether the times seem to have been float32 numbers. Whole numbers are taken to be exact."""
    return torch.equal(times.float().double(), times) and not torch.equal(times.round(), times)


def rounding(stamps: Tensor, holds: bool) -> Tensor | None:
    """Estimate the rounding of increasing float64 ``stamps`` beyond their `float_slacks`.

    Args:
        holds: whether each value is held until the next stamp. Otherwise the values are continuous
            in time, and the rounding of uneven stamps matters only at the two ends.

    Returns:
        The rows ``(2, T)``: by how much a time may miss each stamp, and the most likely true times.
        None if nothing shows that the stamps were rounded.
    """
    slacks, frames = float_slacks(stamps), _frame_numbers(stamps)
    elapsed = stamps - stamps[0]
    if frames is not None and ((elapsed - frames * elapsed[-1] / frames[-1]).abs() <= slacks).all():
        return None
    written = written_resolutions(stamps)
    even = None if frames is None else _rounded_grid(elapsed, frames, written)
    # Coarse rounding can double a gap without a dropped frame.
    even = even or _rounded_grid(elapsed, torch.ones_like(stamps).cumsum(0), written)
    zeros = torch.zeros_like(stamps)
    resolution, offsets = even or (_uneven_resolution(stamps, written[-1]), zeros)
    if (resolution / 2 <= slacks).all():
        return None
    errors = resolution / 2 if even or holds else zeros.clone()
    offsets = offsets.clamp(-errors, errors)
    # A clock that cuts digits off is early by almost its whole resolution.
    errors[0] = 0.9 * resolution[0]
    errors[-1] = 0.9 * resolution[-1]
    return torch.stack([slacks + errors, stamps + offsets])


def _nearest_gaps(stamps: Tensor) -> Tensor:
    gaps = stamps.diff()
    return torch.minimum(torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]]))


def _frame_numbers(stamps: Tensor) -> Tensor | None:
    """Number the stamps by their usual gap, skipping dropped frames. None if two share a number."""
    gaps = stamps.diff()
    usual = gaps[(gaps / gaps.median() - 1).abs() < 0.45].mean()
    counts = (gaps / usual).round()
    if (counts < 1).any() or not (counts == 1).any():
        return None
    return torch.cat([counts.new_zeros(1), counts.cumsum(0)])


def written_resolutions(stamps: Tensor) -> list[Tensor]:
    """The unit of each stamp's last digit if decimals were counted, and if significant digits."""
    is_single = torch.equal(stamps.float().double(), stamps)
    sizes = stamps.abs()
    spacing = 2 ** sizes.log2().floor() * (2.0**-23 if is_single else 2.0**-52)
    resolution = torch.zeros_like(stamps)
    found = []
    for leading in (torch.ones_like(stamps), 10 ** sizes.log10().floor()):
        for digits in range(_MAX_DIGITS):
            unit = leading * 10.0**-digits
            misses = (stamps - (stamps / unit).round() * unit).nan_to_num().abs()
            if (misses <= (1 if is_single else 4) * spacing).all():
                resolution = torch.maximum(resolution, unit)
                break
        found.append(resolution + spacing)
    return found


def _rounded_grid(
    elapsed: Tensor, frames: Tensor, written: list[Tensor]
) -> tuple[Tensor, Tensor] | None:
    """The resolution and the offsets to the true times, if the stamps are a rounded even grid."""
    centred = frames - frames.mean()
    period = float((centred * elapsed).sum() / centred.square().sum())
    offsets = elapsed.mean() + period * centred - elapsed
    largest = float(offsets.abs().max())
    gaps = elapsed.diff()[frames.diff() == 1]
    spread = float(gaps.max() - gaps.min())
    # Gaps of 3 and 4 days are a schedule, but those of 0.03 and 0.04 seconds are a rate of 30 Hz.
    has_whole_rate = math.isclose(1 / period, round(1 / period), rel_tol=2e-3)
    candidates = [(each, 2 / 3 if has_whole_rate else _MAX_SHARE) for each in written]
    candidates.append((torch.full_like(elapsed, _gap_resolution(gaps)), _MAX_SHARE))
    for resolution, max_share in candidates:
        coarsest = float(resolution.max())
        # Stamps of several resolutions move the fitted line by a little of the coarsest.
        fits = bool((offsets.abs() <= 0.65 * resolution + 0.1 * coarsest).all())
        share = coarsest / period
        is_credible = share <= max_share and share ** (len(frames) - 2) <= MAX_CHANCE
        if fits and is_credible and spread <= 1.1 * coarsest:
            return resolution, offsets
    if largest <= _NEGLIGIBLE_SHARE * period:
        return torch.full_like(elapsed, 4 * largest), offsets
    return None


def _gap_resolution(gaps: Tensor) -> float:
    """The resolution of stamps that were shifted or rescaled after rounding, or else 0.

    The gaps of a rounded grid take two values, which are neighbouring multiples of the resolution.
    """
    shortest, spread = float(gaps.min()), float(gaps.max() - gaps.min())
    if not spread or ((gaps - shortest - spread / 2).abs() < 0.45 * spread).any():
        return 0.0
    multiple = shortest / spread
    return spread if multiple > 200 or abs(multiple - round(multiple)) < 0.05 else 0.0


def _uneven_resolution(stamps: Tensor, written: Tensor) -> Tensor:
    """The ``written`` resolution if the stamps have more digits than anyone chooses, or else 0."""
    is_measured = len(stamps) > 3 and written.max() <= 1e-4 * stamps.diff().median()
    if not is_measured or torch.equal(stamps.round(), stamps):
        return torch.zeros_like(stamps)
    return torch.minimum(written, 0.1 * _nearest_gaps(stamps))
