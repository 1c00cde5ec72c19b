_target_: torchmv.experiments.initial.DensityWave
wavenumber: 0.5
amplitude: 0.05
temperature: 1.0 # the variance of the velocities
