_target_: torchmv.experiments.initial.Product
laws: ??? # name: a law, for each group of coordinates in their order
