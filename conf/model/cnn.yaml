_target_: torchdecopt.experiment.models.cnn
channels: 8
