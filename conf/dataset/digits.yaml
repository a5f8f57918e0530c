_target_: torchdecopt.experiment.data.builtin.digits
limit: null
standardize: false
