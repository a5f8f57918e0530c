_target_: torchdecopt.experiment.models.Linear
bias: false
