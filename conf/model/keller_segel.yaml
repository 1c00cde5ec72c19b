# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: normal

model:
  _target_: torchmv.models.KellerSegel
  chi: 12.566370614359172 # 4 pi, half the critical value
  epsilon: 0.02
  bins: null # a number sums on a mesh of so many nodes a side, for many particles

particles: 1000
steps: 64
coordinates: [x, y]
observables:
  second_moment:
    _target_: torchmv.models.KellerSegel.second_moment
figure:
  _target_: torchmv.reporting.portraits.keller_segel.draw_aggregation
