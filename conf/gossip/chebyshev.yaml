_target_: torchdecopt.ChebyshevGossip
steps: 1
