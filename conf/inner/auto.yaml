# The method chooses.
_target_: null
