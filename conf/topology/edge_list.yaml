_target_: torchdecopt.experiment.graphs.edge_list
path: ???
weights: null
directed: false
encoding: null
