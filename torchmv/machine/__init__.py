"""Compiling a recorded step, within milliseconds, for the machine in native/machine.c.

The machine is built once and serves every model, so a new model waits for no C compiler.

1. `lowering` follows the tape, and writes each coordinate of each tensor as a formula for one
   particle. `terms` holds the formulas, `arrays` their shapes, `dtypes` their types, and
   `pointwise` and `rules` the ATen operations.
2. `assembly` orders the formulas and gives them memory.
3. `loop` runs the code, and compares one step with the eager one.

A step that has no such formulas raises `Unsupported`, and is replayed or left to `compiler`.
"""
