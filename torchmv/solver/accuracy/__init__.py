"""Warnings for runs that finish, but are too coarse for their model.

`review` chooses the states of a run to examine, and `sample` a few particles of each. `taming` and
`areas` each estimate one kind of error from them.
"""
