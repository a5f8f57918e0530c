_target_: torchdecopt.APMC
mu: auto
gossip_rate: 0.01
lazy: true
