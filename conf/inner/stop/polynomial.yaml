_target_: torchdecopt.PolynomialTightening
mu: ${problem.l2}
