from .assimilation import *
from .filters import *
from .models import *
from .shrinkage import *
from .transport import *
from .status import Status, FilterError
from .covariance import LowRankCovariance
from .metrics import rmse
from .tuning import *
