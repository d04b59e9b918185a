from jaxmlmc import models, payoffs, samplers, schemes
from jaxmlmc.sde import SDE
from jaxmlmc.drivers.estimate import estimate
from jaxmlmc.drivers.diagnose import diagnose
