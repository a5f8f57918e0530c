# Least squares with Huber's function of the parameters as the regulariser.
loss: squared
l2: 0.0
huber_slope: 0.5
huber_curvature: 0.5
