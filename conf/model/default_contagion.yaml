# @package _global_
defaults:
  - override /scheme: euler

model:
  _target_: torchmv.models.DefaultContagion
  trend: 0.0
  sigma: 1.0
  contagion: 1.4 # from about here on, a cascade makes the loss jump

events:
  - _target_: torchmv.Crossing
    level: {_model_: level}
    effect: {_model_: effect}
    bridge: true
initial:
  value: [0.7, 0.0]
particles: 20000
log_points: 256 # the figure has the defaults at these times
coordinates: [distance, defaulted] # the loss is mean/defaulted
figure:
  _target_: torchmv.reporting.portraits.default_contagion.draw_defaults
