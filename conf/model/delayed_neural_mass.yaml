# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: normal

model:
  _target_: torchmv.models.DelayedNeuralMass
  coupling: -3.0
  delay: 1.5 # with the other defaults, the mean oscillates above 1.011
  sigma: 1.0

delay: ${model.delay}
initial:
  mean: 0.2
  std: 0.7
particles: 5000
t1: 32.0
steps: 2048
log_points: 256
figure:
  _target_: torchmv.reporting.portraits.delayed_neural_mass.draw_rhythm
