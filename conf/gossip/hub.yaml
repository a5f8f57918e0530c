_target_: torchdecopt.HubAverage
