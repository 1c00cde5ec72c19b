"""Warnings for runs that finish, but are too coarse for their model.

The hook `Review` chooses the states to examine, and `sample` a few particles of each. `taming` and
`areas` each estimate one kind of error from them.
"""
