# For a KineticSDE.
_target_: torchmv.BAOAB
