# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: product

model:
  _target_: torchmv.models.KuramotoFrequencies
  coupling: 2.0 # the transition is at twice the sum of the frequencies' scale and the diffusivity
  diffusivity: 0.0

initial:
  laws:
    phase:
      _target_: torchmv.experiments.initial.Normal
      mean: 0.0
      std: 2.0
    frequency:
      _target_: torch.distributions.Cauchy # the Lorentzian law
      loc: 0.0
      scale: 0.5
domain:
  _target_: torchmv.Circle
particles: 10000
t1: 16.0
steps: 1024
log_points: 64
coordinates: [phase, frequency]
observables:
  order_parameter:
    _target_: torchmv.models.KuramotoFrequencies.order_parameter
figure:
  _target_: torchmv.reporting.portraits.kuramoto_frequencies.draw_locking
