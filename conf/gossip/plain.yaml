_target_: torchdecopt.PlainGossip
steps: 1
