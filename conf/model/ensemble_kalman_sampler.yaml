# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: normal

model:
  _target_: torchmv.models.EnsembleKalmanSampler
  potential: null # a quadratic, or {_target_: module.function, _partial_: true}
  temperature: 1.0

initial:
  mean: -2.0
  std: 0.5
dim: 2
particles: 4000
t1: 8.0
steps: 512
log_points: 64
figure:
  _target_: torchmv.reporting.portraits.ensemble_kalman_sampler.draw_sample
