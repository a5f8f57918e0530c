_target_: torchdecopt.PUDA
lr: null
variant: prox_ed
