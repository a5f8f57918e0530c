_target_: torchdecopt.APM
lr: null
penalty: null
