_target_: torchdecopt.GeometricTightening
mu: ${problem.l2}
