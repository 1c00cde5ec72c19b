"""The figures that `plot()` and the command share, drawn from plain numbers and arrays.

Only `curve` can be imported without Matplotlib. Import the other modules inside the function that
draws, so that `import torchmv` does not load Matplotlib.
"""
