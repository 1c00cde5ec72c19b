# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: uniform

model:
  _target_: torchmv.models.Vicsek
  alignment: 1.0
  diffusivity: 0.5
  speed: 1.0
  radius: 1.0
  length: 5.0

initial:
  low: [0.0, 0.0, -2.5] # with all angles equally likely, the flock takes longer to form
  high: ["${model.length}", "${model.length}", 2.5]
domain:
  _target_: torchmv.Circle
  low: 0.0
  high: ${model.length}
  coordinates: [0, 1]
particles: 1000
t1: 12.0
steps: 384
log_points: 64
coordinates: [x, y, angle]
observables:
  order_parameter:
    _target_: torchmv.models.Vicsek.order_parameter
figure:
  _target_: torchmv.reporting.portraits.vicsek.draw_alignment
