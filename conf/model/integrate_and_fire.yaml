# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: uniform

model:
  _target_: torchmv.models.IntegrateAndFire
  current: 1.0
  leak: 0.0
  sigma: 0.5
  coupling: 0.5 # at 1 and above, the firing rate grows without bound

events:
  - _target_: torchmv.Crossing
    level: {_model_: level}
    effect: {_model_: effect}
    bridge: true
initial:
  low: [0.0, 0.0]
  high: [0.25, 0.0]
particles: 10000
t1: 4.0
steps: 512
log_points: 256 # the raster has the spikes at these times
coordinates: [V, spikes]
figure:
  _target_: torchmv.reporting.portraits.integrate_and_fire.draw_spikes
