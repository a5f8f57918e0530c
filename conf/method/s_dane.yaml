_target_: torchdecopt.presets.s_dane
lam: null
mu: auto
inner: ${inner}
