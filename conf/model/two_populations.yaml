# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: populations

model:
  _target_: torchmv.models.TwoPopulations
  a: 1.0
  b: 2.0
  sigma: 1.0

initial:
  laws:
    first:
      _target_: torchmv.experiments.initial.Normal
      mean: 0.0
      std: 0.25
    second:
      _target_: torchmv.experiments.initial.Normal
      mean: 3.0
      std: 0.25
  shares: [0.75, 0.25]
particles: 20000
coordinates: [x, label]
observables:
  means:
    _target_: torchmv.models.TwoPopulations.means
figure:
  _target_: torchmv.reporting.portraits.two_populations.draw_pursuit
