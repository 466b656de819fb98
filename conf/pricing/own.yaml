# The algorithm's own rule, with any options that are set here.
name: own
_target_: null
