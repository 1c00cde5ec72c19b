# @package _global_
defaults:
  - override /scheme: euler

model:
  _target_: torchmv.models.ParticleEM
  observation: 1.0
  sigma_obs: 1.0

shared: 0.0 # the first value of the parameter
initial:
  value: 0.0
particles: 10000
t1: 12.0
steps: 1536
log_points: 96
figure:
  _target_: torchmv.reporting.portraits.particle_em.draw_fit
