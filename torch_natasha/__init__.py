"""Natasha 2 and its relatives, as PyTorch optimizers. `__all__` is the whole public surface."""

from . import integrations as integrations  # Tells the oracle about other libraries.
from . import prox
from ._base.progress import TensorBoardLogger
from ._curvature.certify import Certificate, certify
from ._curvature.min_eigenpair import Eigenpair, min_eigenpair
from ._curvature.spectrum import Spectrum, spectrum
from ._engine.stats import Stats
from ._matrix.compare import compare
from ._matrix.comparison import Comparison
from ._matrix.natashaw import NatashaW
from ._matrix.stats import LayerStats, NatashaWStats
from ._minimize.lipschitz import GlobalBound, lipschitz_search
from ._minimize.minimize import minimize
from ._minimize.multistart import multistart
from ._replay import Objective
from .optimizers.aam import AAM
from .optimizers.adaptive_sgd import AdaptiveSGD
from .optimizers.agmsdr import AGMsDR
from .optimizers.armijo_sgd import ArmijoSGD
from .optimizers.mars import MARS
from .optimizers.natasha1 import Natasha1
from .optimizers.natasha2 import Natasha2
from .optimizers.natasha15 import Natasha15
from .optimizers.natashak import NatashaK
from .optimizers.page import PAGE
from .optimizers.perturbed_sgd import PerturbedSGD
from .optimizers.polyak_sgd import PolyakSGD
from .optimizers.repeat_svrg import RepeatSVRG
from .optimizers.saga import SAGA
from .optimizers.sarah import SARAH
from .optimizers.scsg import SCSG
from .optimizers.snvrg import SNVRG
from .optimizers.spider import Spider
from .optimizers.spider_boost import SpiderBoost
from .optimizers.spider_plus import SpiderPlus
from .optimizers.spider_szo import SpiderSZO
from .optimizers.ssrgd import SSRGD
from .optimizers.stabilized_svrg import StabilizedSVRG
from .optimizers.stochastic_cubic import StochasticCubic
from .optimizers.stochastic_tensor import StochasticTensor
from .optimizers.storm import STORM
from .optimizers.svrg import SVRG
from .optimizers.zo_sgd import ZOSGD
from .optimizers.zo_svrg import ZOSVRG

__version__ = "0.4.0"

__all__ = [
    "AAM",
    "MARS",
    "PAGE",
    "SAGA",
    "SARAH",
    "SCSG",
    "SNVRG",
    "SSRGD",
    "STORM",
    "SVRG",
    "ZOSGD",
    "ZOSVRG",
    "AGMsDR",
    "AdaptiveSGD",
    "ArmijoSGD",
    "Certificate",
    "Comparison",
    "Eigenpair",
    "GlobalBound",
    "LayerStats",
    "Natasha1",
    "Natasha2",
    "Natasha15",
    "NatashaK",
    "NatashaW",
    "NatashaWStats",
    "Objective",
    "PerturbedSGD",
    "PolyakSGD",
    "RepeatSVRG",
    "Spectrum",
    "Spider",
    "SpiderBoost",
    "SpiderPlus",
    "SpiderSZO",
    "StabilizedSVRG",
    "Stats",
    "StochasticCubic",
    "StochasticTensor",
    "TensorBoardLogger",
    "certify",
    "compare",
    "lipschitz_search",
    "min_eigenpair",
    "minimize",
    "multistart",
    "prox",
    "spectrum",
]
