"""Recording the tensor operations of one eager step, and replaying them for the other steps.

A replay skips the model's Python code, the checks and forward-mode autograd, and calls the same
kernels as an eager step. It needs no compiler, and gives identical values for these reasons:

1. A step is refused if a value that varies reaches Python, where it could steer a branch.
2. It is refused if it changes anything that the stepper can reach, random generators included.
3. If other code changes that state between two steps, the step is recorded again.
4. The replay is compared with an eager step, at other particles, another time and other noise.
"""
