from . import data as data
from . import functional as functional
from . import labels as labels
from . import light as light
from . import lip as lip
from . import metrics as metrics
from . import models as models
from . import nn as nn
from . import plot as plot
from . import probes as probes
from . import segmentation as segmentation
from . import training as training
from . import vessels as vessels
from ._checks import MorphologyWarning as MorphologyWarning
from ._conditions import strict_checks as strict_checks
from ._kernels.dispatch.backends import backend as backend

__version__: str
