_target_: torchdecopt.experiment.models.mlp
hidden: 64
