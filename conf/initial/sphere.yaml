_target_: torchmv.experiments.initial.Sphere
