_target_: torchdecopt.presets.accelerated_s_dane
lam: null
mu: auto
inner: ${inner}
