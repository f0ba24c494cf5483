"""Import this before SGLang. It lets SGLang's modules load where Triton is not installed.

They define GPU kernels as they load. None runs here, and Triton would add 1 GB to the install.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from unittest.mock import MagicMock


class _EmptyTriton:
    def find_spec(self, name, path=None, target=None):
        is_triton = name.partition(".")[0] == "triton"
        return ModuleSpec(name, self, is_package=True) if is_triton else None

    def create_module(self, spec):
        return MagicMock(name=spec.name, __version__="3.9.0")

    def exec_module(self, module):
        pass


if not find_spec("triton"):
    # These look for Triton once, and would use the stand-in's classes.
    import torch._dynamo
    import torch._inductor.runtime.triton_compat
    import torch.utils.flop_counter  # noqa: F401

    sys.meta_path.append(_EmptyTriton())
