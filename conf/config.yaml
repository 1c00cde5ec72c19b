# Later entries win: a model may replace the scheme, the initial law and any value below, an
# experiment may replace those in turn, and the command line has the last word.
defaults:
  - outputs
  - _self_
  - scheme: milstein1
  - initial: point
  - model: example1
  - experiment: simulate

particles: 1000
steps: 256
t0: 0.0
t1: 1.0
times: null # the times of a simulation's steps, in place of t0, t1 and steps
stop: null # a function of (mu) or (t, x, mu) that ends a simulation once it holds
seed: 0
dim: null # state dimension; null takes the model's, else the initial law's, else 1
domain: null # keeps the particles inside after each step
events: [] # each is a Crossing, a Poisson or a Resampling
delay: null # the longest tau for which mu.past(tau) is called
shared: null # the first value of mu.shared: a number, or a list

levy_area: auto # auto, wiktorsson, mrongowius-roessler or legendre
levy_tolerance: 1.0 # below 1 makes the areas more accurate

device: auto # auto, cpu, cuda or cuda:N
dtype: float64 # float32 or float64
compile: auto # auto, true or false
threads: null # null shares the cores between the jobs that run at once

checkpoint: # null writes none
  every: null # steps between writes of checkpoint.pt
  seconds: 180 # the time between writes while `every` is null
resume: null # the folder of a run or a sweep to continue; auto continues the output folder, if used
objective: null # the metric that a search optimises, or a list of them

log_points: 32 # a simulation is logged at no more than this many times after the first
coordinates: null # names of the coordinates, in logs and figures
observables: {} # name: a function of (mu) or (t, x, mu), logged along a simulation
figure: null # draws a simulation; null shows the evolving distribution
