_target_: torchdecopt.FastGossip
steps: 1
