# The method chooses: method=decentralize compresses, and the others are exact.
_target_: null
