"""The kernels as CuPy would compile them, inspected with no device: registers, spills and the inner loops.

python -m benchmarks.sass
"""

import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from importlib.metadata import files

from pmucal_gpu.scan.backends.cuda_kernel import COMPILE_OPTIONS, kernel_source

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
_STRIP = 32
_INSTRUCTION = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d\s+)?([A-Z0-9_]+)(\S*)([^;]*);")


@dataclass(frozen=True)
class Build:
    cubin: bytes
    log: str

    @property
    def registers(self) -> int:
        return max(map(int, re.findall(r"Used (\d+) registers", self.log)))

    @property
    def spilled_bytes(self) -> list[int]:
        return [int(count) for count in re.findall(r"(\d+) bytes spill", self.log)]


def build(architecture: int) -> Build:
    from cuda.bindings import nvrtc

    # CuPy adds -ftz=true to every build. A cached build would have no log.
    options = (*COMPILE_OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache")
    _, program = nvrtc.nvrtcCreateProgram(kernel_source().encode(), b"scan.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(log.decode())
    cubin = b" " * nvrtc.nvrtcGetCUBINSize(program)[1]
    nvrtc.nvrtcGetCUBIN(program, cubin)
    nvrtc.nvrtcDestroyProgram(program)
    return Build(cubin, log.decode())


def inner_loops(cubin: bytes) -> list[Counter[str]]:
    """The instructions of each loop that walks a strip of nodes, shortest first."""
    tool = next(path.locate() for path in files("nvidia-cuda-nvdisasm") or () if path.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        text = subprocess.check_output([str(tool), "--print-code", file.name], text=True)
    loops, names, labels = [], [], {}
    for line in text.splitlines():
        if label := re.fullmatch(r"(\.L_\w+):", line.strip()):
            labels[label[1]] = len(names)
        elif instruction := _INSTRUCTION.search(line):
            names.append(instruction[2])
            target = re.search(r"\.L_\w+", instruction[4])
            if instruction[2] == "BRA" and target and target[0] in labels:
                loops.append(Counter(names[labels[target[0]] :]))
    return sorted((loop for loop in loops if loop["FFMA"] >= 7 * (_STRIP - 1)), key=Counter.total)


def main() -> None:
    print("architecture  registers  spilled bytes  instructions a node, for each limit on outliers")
    for architecture in ARCHITECTURES:
        built = build(architecture)
        loops = inner_loops(built.cubin)
        counts = " ".join(f"{loop.total() / _STRIP:.1f}" for loop in loops)
        print(f"sm_{architecture:<10} {built.registers:<10} {sum(built.spilled_bytes):<14} {counts}")
    for loop in loops:
        print(", ".join(f"{count / _STRIP:.2f} {name}" for name, count in loop.most_common(3)))


if __name__ == "__main__":
    main()
