# For dataset=text.
_target_: torchdecopt.experiment.models.Transformer
width: 48
layers: 2
heads: 2
