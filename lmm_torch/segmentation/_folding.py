"""Fold a trained net's batch norms into its convolutions, which spares a pass and a buffer each."""

import copy
import itertools

from torch.nn import BatchNorm2d, Conv2d, Identity, Module, Sequential
from torch.nn.utils import fuse_conv_bn_eval

from .._adapters.nets import AnyNet
from .._kernels.dispatch import modes
from ..models import SegmentationNet


def _is_plain(module: Module) -> bool:
    """Hooks, as pruning adds, would see other numbers or none."""
    return not (module.training or modes.has_forward_hooks(module))


def folded(net: AnyNet) -> AnyNet:
    """A quicker copy of one of our own nets. Any other is returned as it is."""
    if type(net) is not SegmentationNet or not all(map(_is_plain, net.modules())):
        return net
    net = copy.deepcopy(net)
    for chain in [module for module in net.modules() if isinstance(module, Sequential)]:
        for n, (first, second) in enumerate(itertools.pairwise(list(chain))):
            if type(first) is Conv2d and type(second) is BatchNorm2d:
                chain[n] = fuse_conv_bn_eval(first, second)
                chain[n + 1] = Identity()
    return net
