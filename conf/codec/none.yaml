_target_: null
exact: true
