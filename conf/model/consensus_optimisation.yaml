# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: uniform

model:
  _target_: torchmv.models.ConsensusOptimisation
  objective: null # Rastrigin's function, or {_target_: module.function, _partial_: true}
  alpha: 30.0
  rate: 1.0
  sigma: 0.8

initial:
  low: -4.0
  high: 4.0
dim: 2
particles: 2000
t1: 10.0
steps: 512
log_points: 64
figure:
  _target_: torchmv.reporting.portraits.consensus_optimisation.draw_search
