_target_: torchdecopt.VREXTRA
needs: [samples]
lr: null
batch_size: ${batch_size}
importance: true
