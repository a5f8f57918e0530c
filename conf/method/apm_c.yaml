_target_: torchdecopt.APMC
lr: null
mu: auto
penalty: 100.0
gossip_rate: null
