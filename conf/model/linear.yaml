# For your own module, set model._target_ and add its arguments with +model.NAME=VALUE.
_target_: torchdecopt.experiment.models.Linear
