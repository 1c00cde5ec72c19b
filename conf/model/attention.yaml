# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: sphere

model:
  _target_: torchmv.models.Attention
  beta: 9.0
  sigma: 0.05

domain:
  _target_: torchmv.models.Attention.project
  _partial_: true
dim: 3
particles: 256
t1: 24.0
steps: 512
log_points: 64
figure:
  _target_: torchmv.reporting.portraits.attention.draw_clusters
