# @package _global_
# Strong error against step size, on one path.
steps: 4096 # the finest grid
experiment:
  _target_: torchmv.experiments.convergence.ConvergenceExperiment
  levels: 6 # grids, each with twice the steps of the one before
  replicas: null # null takes at least 8, and more for a small system
  # previous (half the steps), auto (that, plus the error of inaccurate areas), fine, or a
  # function exact(t, x0, W)
  reference: auto
  refinement: 8 # a fine or exact reference has this many times `steps`
  over: final # final, or sup for the supremum over time
  p: 2.0 # the error is measured in L^p
