_target_: torchdecopt.presets.dane
lam: null
inner: ${inner}
