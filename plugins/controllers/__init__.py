"""Built-in controllers."""

import cosim

from .admm.areas import MultiAreaAdmm
from .admm.central import ProximalAdmm
from .double_smoothing import DoubleSmoothing
from .helics import Helics
from .none import NoControl
from .predictive.controller import PredictiveAdmm
from .projected_gradient import ProjectedGradient
from .volt_var import VoltVar


@cosim.hookimpl
def cosim_controllers() -> dict[str, type[cosim.Controller]]:
    return {
        "none": NoControl,
        "proximal_admm": ProximalAdmm,
        "multi_area_admm": MultiAreaAdmm,
        "predictive_admm": PredictiveAdmm,
        "double_smoothing": DoubleSmoothing,
        "volt_var": VoltVar,
        "projected_gradient": ProjectedGradient,
        "helics": Helics,
    }
