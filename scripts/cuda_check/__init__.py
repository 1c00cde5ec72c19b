"""The parts of scripts/check_cuda.py."""
