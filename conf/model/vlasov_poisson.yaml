# @package _global_
defaults:
  - override /scheme: baoab
  - override /initial: density_wave

model:
  _target_: torchmv.models.VlasovPoisson
  wavenumber: 0.5
  friction: 0.0
  temperature: 1.0 # of the friction's heat bath, and of the first velocities
  modes: 3

initial:
  wavenumber: ${model.wavenumber}
  amplitude: 0.05 # at 0.5 the wave traps particles, and the damping ends
  temperature: ${model.temperature}
particles: 50000
t1: 16.0
steps: 160
log_points: 160
coordinates: [q, v]
observables:
  field_amplitude: {_model_: field_amplitude}
figure:
  _target_: torchmv.reporting.portraits.vlasov_poisson.draw_damping
