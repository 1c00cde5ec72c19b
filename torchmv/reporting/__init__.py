"""The output of a run: tables, figures, TensorBoard events and result.json."""
