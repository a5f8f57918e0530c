_target_: torchdecopt.AbsoluteTolerance
tolerance: 1e-8
