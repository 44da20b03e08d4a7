from . import files as files
from . import kernels as kernels
from . import psf as psf
from .api import Deblurrer as Deblurrer
from .api import combine as combine
from .api import deblur as deblur
from .batch.run import deblur_file as deblur_file
from .model import IADMND as IADMND
from .model import IADMNDA as IADMNDA
from .model import PIDAL as PIDAL
from .model import PLAD as PLAD
from .model import DeblurWarning as DeblurWarning
from .result import Result as Result
from .simulation import simulate as simulate
from .simulation import snr as snr

__version__: str
