"""Local work: solvers for a worker's subproblem, local steps, and sampled gradients."""
