_target_: torchdecopt.TorchSolver
optimizer_class: torch.optim.AdamW
lr: 0.001
weight_decay: 0.0
steps: null
reset: false
