"""The compiled path: the stepper's own code, traced and handed to `torch.compile`.

A compiled run equals the eager one for these reasons:

1. The step is traced for every run, and its gradient is traced from autograd's backward pass.
2. The trace must leave all that the stepper can reach as it was, random generators included. Every
   later step then starts from the same state, and so does the same.
3. If other code changes that state between two steps, the step is traced again.
4. Each program's first step and gradient are compared with the stepper's, for every shape.

Whatever varies between runs (numbers, captured tensors, sizes) becomes an input of the graph, and
programs are cached by the code that remains.
"""
