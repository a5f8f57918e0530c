loss: smooth_hinge
