# @package _global_
defaults:
  - override /scheme: euler
  - override /initial: normal

model:
  _target_: torchmv.models.KuramotoNetwork
  weights:
    _target_: torchmv.models.KuramotoNetwork.small_world
    nodes: ${particles}
    degree: 10
    rewiring: 0.2 # 0 leaves a ring, and 1 gives a random graph
    seed: ${seed}
  coupling: 4.0
  diffusivity: 0.5

initial:
  mean: 0.0
  std: 2.0
domain:
  _target_: torchmv.Circle
particles: 2000
t1: 12.0
steps: 1024
log_points: 64
coordinates: [phase]
observables:
  order_parameter:
    _target_: torchmv.models.Kuramoto.order_parameter
figure:
  _target_: torchmv.reporting.portraits.kuramoto_network.draw_network
