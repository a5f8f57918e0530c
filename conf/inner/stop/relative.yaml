_target_: torchdecopt.RelativeTolerance
sigma: 1.0
