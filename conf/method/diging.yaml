_target_: torchdecopt.PUDA
lr: null
variant: diging
