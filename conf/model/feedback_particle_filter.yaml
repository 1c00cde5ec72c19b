# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: normal

model:
  _target_: torchmv.models.FeedbackParticleFilter
  observations:
    _target_: torchmv.models.FeedbackParticleFilter.simulated_observations
    interval: 0.0625 # a whole number of steps
    t0: ${t0}
    t1: ${t1}
    a: ${model.a}
    sigma: ${model.sigma}
    c: ${model.c}
    sigma_obs: ${model.sigma_obs}
    seed: ${seed}
  a: 1.0
  sigma: 1.0
  c: 2.0
  sigma_obs: 1.0

particles: 10000
t1: 4.0
steps: 1024
log_points: 128
figure:
  _target_: torchmv.reporting.portraits.feedback_particle_filter.draw_tracking
