_target_: torchmv.experiments.initial.Populations
laws: ??? # name: a law, for each population; its number from 0 becomes the last coordinate
shares: null # the probability of each population; null makes them equal
