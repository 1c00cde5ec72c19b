"""Building the kernels in a folder for real GPUs, which needs neither a GPU nor its driver."""

import re
import sys
from pathlib import Path
from unittest import mock

ARCHITECTURES = (80, 90)


def build(path: Path, architecture: int) -> bytes:
    import triton
    from torch._inductor.codecache import PyCodeCache
    from triton.backends.compiler import GPUTarget

    source = path.read_text("utf-8")
    with mock.patch("torch._inductor.runtime.triton_helpers.set_driver_to_gpu"):
        tuner = getattr(PyCodeCache.load(source), re.findall(r"def (triton_\w+)", source)[0])
    configuration, meta = tuner.configs[0], tuner.triton_meta
    constants = meta["constants"] | configuration.kwargs
    kernel = triton.compiler.ASTSource(tuner.fn, meta["signature"], constants, meta["configs"][0])
    options = {"num_warps": configuration.num_warps, "num_stages": configuration.num_stages}
    options["sanitize_overflow"] = False  # Philox's products wrap on purpose.
    return triton.compile(kernel, GPUTarget("cuda", architecture, 32), options).asm["cubin"]


def main(folder: str) -> int:
    paths, code = sorted(Path(folder).glob("*.py")), 0
    for architecture in ARCHITECTURES if paths else ():
        built = 0
        for path in paths:
            try:
                built += bool(build(path, architecture))
            except Exception as error:
                print(f"{path.stem} FAILED: {error}", file=sys.stderr)
        print(f"\nsm_{architecture}: {built} of {len(paths)} kernels built", flush=True)
        code |= built < len(paths)
    return int(code or not paths)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
